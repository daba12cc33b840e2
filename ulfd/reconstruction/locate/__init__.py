"""Finding where a head that was imaged earlier lies now, from a few shots. `locate.py` is the place to start."""
