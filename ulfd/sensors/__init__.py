"""Pickup coils, sensor arrays and their sensitivity profiles."""
