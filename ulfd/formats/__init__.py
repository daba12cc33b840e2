"""The files that ulfd reads and writes."""
