"""ulfd."""
