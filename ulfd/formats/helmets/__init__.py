"""Sensor arrays from tables, YAML files and MEG recordings."""
