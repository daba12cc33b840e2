"""Calibrations and images as files."""
