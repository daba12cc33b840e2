"""The solver: a signal model, its derivatives, and Newton steps over any list of effects."""
