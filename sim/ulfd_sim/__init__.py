"""A simulated scanner: phantoms, the signal, the two devices and their faults."""
