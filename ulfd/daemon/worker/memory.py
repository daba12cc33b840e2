"""What the worker remembers from one task to the next. All of it can be made again, so losing it costs only time."""

from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from ulfd.calibration.calibrate import calibrate
from ulfd.calibration.options import Options
from ulfd.calibration.result import Calibration
from ulfd.daemon.worker.head_start import HeadStart
from ulfd.errors import InputError
from ulfd.reconstruction.locate.body import ImagedHead
from ulfd.reconstruction.locate.locate import Location, locate
from ulfd.reconstruction.reconstruct import Reconstruction
from ulfd.sensors.array import SensorArray
from ulfd.signal.scan import Scan


class LastFit:
    """Remembers the last provisional fit. A short scan's final fit is to the same lines, and need not be redone."""

    def __init__(self) -> None:
        self._kept: tuple[object, Scan, Calibration] | None = None

    def provisional(self, scan_id: str, scan: Scan, array: SensorArray, options: Options) -> Calibration:
        """Calibrate with no limit on the predicted error, and remember the result."""
        calibration = calibrate(scan, array, replace(options, tolerance=np.inf))
        self._kept = _key(scan_id, scan, options), scan, calibration
        return calibration

    def final(self, scan_id: str, scan: Scan, array: SensorArray, options: Options) -> Calibration:
        """Calibrate; or return the remembered fit, if it was to the same data and is within the tolerance."""
        kept, self._kept = self._kept, None
        if kept and kept[0] == _key(scan_id, scan, options) and _are_alike(kept[1], scan):
            calibration = kept[2]
            if calibration.accepted and calibration.predicted_error <= options.tolerance:
                return replace(calibration, tolerance=options.tolerance)
        return calibrate(scan, array, options)


def _are_alike(one: Scan, other: Scan) -> bool:
    """Whether two scans hold the same lines, apart from rounding and from their units."""
    if not np.array_equal(one.steps, other.steps) or not np.array_equal(one.averages, other.averages):
        return False
    return bool(np.abs(one.lines * (one.unit / other.unit) - other.lines).max() < 1e-5 * np.abs(other.lines).max())


def _key(scan_id: str, scan: Scan, options: Options) -> object:
    return scan_id, options, scan.channels, scan.flagged, scan.warnings


class LastHead:
    """Remembers the head that was imaged or located last, since making its image again takes many seconds."""

    def __init__(self) -> None:
        self._offered: tuple[str, Reconstruction, Calibration] | None = None
        self._kept: dict[str, ImagedHead] = {}

    def offer(self, scan_id: str, result: Reconstruction, calibration: Calibration) -> None:
        """Remember this scan's reconstruction. No work is done yet, so that its image is not held up."""
        self._offered, self._kept = (scan_id, result, calibration), {}

    def take_in(self) -> None:
        """Keep only the head of the reconstruction that was offered, if that shows one."""
        offered, self._offered = self._offered, None
        # The image has been stored by now, and nothing that goes wrong here may cost it.
        with suppress(InputError, ValueError, MemoryError):
            if offered:
                self._kept = {offered[0]: ImagedHead.of(*offered[1:])}

    def get(self, scan_id: str) -> ImagedHead | None:
        """The head of this scan, if that is the one which is remembered."""
        self.take_in()
        return self._kept.get(scan_id)


class LastPose:
    """Remembers where a head was last found. A locating scan's final fit is to the same shots as the one before."""

    def __init__(self) -> None:
        self._kept: tuple[object, Scan, Location] | None = None

    def locate(self, scan_id: str, head: ImagedHead, scan: Scan, calibration: Calibration | None) -> Location:
        """The same as `locate`. The head and the calibration of one scan never change, so they are not compared."""
        key = scan_id, scan.channels, scan.flagged, scan.navigators and scan.navigators.places.tolist()
        if not (self._kept and self._kept[0] == key and len(scan.steps) and _are_alike(self._kept[1], scan)):
            self._kept = key, scan, locate(head, scan, calibration)
        return self._kept[2]


@dataclass(frozen=True)
class Memory:
    """All that the worker remembers."""

    last_fit: LastFit = field(default_factory=LastFit)
    last_head: LastHead = field(default_factory=LastHead)
    last_pose: LastPose = field(default_factory=LastPose)
    head_start: HeadStart = field(default_factory=HeadStart)
