"""Acquisition and calibration for a hybrid MEG / ultra-low-field MRI scanner.

The names in `__all__` are the public interface (docs/api.md). They load on first use, to keep scripts quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ulfd.errors import DaemonTimeout, HeadNotFound, InputError, RequestRefused, UlfdError

if TYPE_CHECKING:
    from ulfd.calibration.result import Calibration
    from ulfd.formats.results.calibration_file import load_calibration
    from ulfd.formats.results.pose_file import LocatedPose
    from ulfd.remote.client import Client, Image

__version__ = "0.3.0"
__all__ = [
    "Calibration",
    "Client",
    "DaemonTimeout",
    "HeadNotFound",
    "Image",
    "InputError",
    "LocatedPose",
    "RequestRefused",
    "UlfdError",
    "load_calibration",
]

_HOMES = {
    "Calibration": "ulfd.calibration.result",
    "Client": "ulfd.remote.client",
    "Image": "ulfd.remote.client",
    "LocatedPose": "ulfd.formats.results.pose_file",
    "load_calibration": "ulfd.formats.results.calibration_file",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'ulfd' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
