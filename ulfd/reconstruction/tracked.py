"""A subject's scan once its image has been begun and its head has been followed."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from threadpoolctl import threadpool_limits

from ulfd.calibration.result import Calibration
from ulfd.calibration.transfer import holds_eddy_field
from ulfd.model.poses import ShownAt
from ulfd.reconstruction.eddy_field import echo_field
from ulfd.reconstruction.image_fit import ImageFit
from ulfd.reconstruction.motion.tracking import TrackQuality, track_head
from ulfd.reconstruction.problem import whole_problem, with_lines
from ulfd.sensors.array import channel_key
from ulfd.signal.delays import as_recorded
from ulfd.signal.scan import Scan


@dataclass(frozen=True)
class Choices:
    """What the fit of an image is told, besides its scan and its calibration.

    `shown_at` chooses the pose at which the head is shown. `leave_out` and `gains` are as in `subject_problem`.
    Messages refer to the scan as `source`.
    """

    shown_at: ShownAt = "first"
    leave_out: tuple[str, ...] = ()
    gains: Mapping[str, complex] = field(default_factory=dict)
    source: str = "the scan"


class TrackedScan:
    """The `fit` of a scan's `main` preparation, with the head's track and the `quality` of that.

    Unless it `asks_lines`, only the navigators can show a movement. It goes on from the `earlier` fit of the scan's
    first shots, if there is one that has the same channels and the same main preparation.

    whole:      the problem with the lines of all preparations, and `main_lines` the indices of the main one's
    origin:     the earliest of the fits that this one goes on from, if there is any
    scan:       those lines as they were given
    is_placed:  whether the shift that the eddy field gives the image is known
    """

    def __init__(
        self,
        scan: Scan,
        calibration: Calibration,
        choices: Choices,
        asks_lines: bool,
        earlier: "TrackedScan | None" = None,
    ) -> None:
        # A file holds the dwell time in single precision.
        dwells = scan.sequence.dwell or 0, calibration.sequence.dwell or 0
        is_own = scan.matrix == calibration.matrix and np.isclose(*dwells, rtol=1e-6, atol=0)
        self.fits_encoding_time = not (is_own or scan.sequence.encoding_time)
        with threadpool_limits(1, "blas"):
            self.whole, encoding = whole_problem(scan, calibration, choices.leave_out, choices.gains, choices.source)
            self.main: int = self.whole.scan.main_preparation
            self.main_lines, self.scan = scan.lines_of(self.main), scan.of_preparation(self.main)
            problem, scan = with_lines(self.whole, self.main_lines), self.scan
            if earlier and (earlier.main, earlier.fit.scan.channels) != (self.main, problem.scan.channels):
                earlier = None
            self.origin: TrackedScan | None = earlier and (earlier.origin or earlier)
            self.is_placed: bool = earlier.is_placed if earlier else True
            if not (earlier or holds_eddy_field(calibration, scan.matrix, scan.voxel_size, scan.sequence)):
                own = echo_field(problem, encoding)
                encoding, self.is_placed = own.encoding if own else encoding, own is not None
            shown_at = 0 if choices.shown_at == "first" else -1
            self.fit: ImageFit = earlier.fit.continued(problem) if earlier else ImageFit(problem, encoding, shown_at)
            self.quality: TrackQuality = TrackQuality()
            # The repeats of an averaged line were taken at different times.
            if np.all(scan.averages == 1):
                self.quality = track_head(self.fit, asks_lines, earlier.quality if earlier else None)

    def uses(self, channel: str) -> bool:
        """Whether the channel of this name goes into the image."""
        return channel_key(channel) in map(channel_key, self.fit.scan.channels)

    @cached_property
    def still_lines(self) -> np.ndarray:
        """The fit's own lines, with the central ones as a still head would have given them."""
        with threadpool_limits(1, "blas"):
            return self.fit.motion_corrected()

    @property
    def motion_corrected(self) -> Scan:
        """The scan's first echo, with its central lines as a still head would have given them.

        It keeps the room's interference, so that a fit of it counts that as it would in any other scan.
        """
        scan, cleaned = replace(self.scan, later=None, delays=None, navigators=None), self.fit.scan.lines
        if self.still_lines is cleaned:
            return scan
        lines = scan.lines.copy()
        change = as_recorded(self.still_lines - cleaned, scan, self.fit.problem.array)
        lines[:, list(map(self.uses, scan.channels))] += change
        return replace(scan, lines=lines)
