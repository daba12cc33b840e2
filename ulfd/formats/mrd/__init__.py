"""Raw scans in ISMRMRD."""
