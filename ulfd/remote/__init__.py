"""Talking to the daemon and the simulator from another process."""
