"""The layouts of ISMRMRD's records, from its own package. That is slow to import, so import this late."""

import warnings

# The package resets the warning filters of the whole process.
with warnings.catch_warnings():
    from ismrmrd.hdf5 import acquisition_dtype, acquisition_header_dtype
    from ismrmrd.image import ImageHeader
    from ismrmrd.waveform import WaveformHeader

__all__ = ["ImageHeader", "WaveformHeader", "acquisition_dtype", "acquisition_header_dtype"]
