"""Images of a person, under a calibration."""
