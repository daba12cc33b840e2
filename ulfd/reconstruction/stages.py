"""The work on an image that needs only the first shots of its scan, and so can be done while the others are taken.

A long scan that begins at the centre of k-space is always reconstructed in *stages*, whether it is live or in a file.

1. The *opening* is the shots until all the central lines are in. It gives the outline, the operator, the first poses,
   the survey and the check of the calibration.
2. Where the solver is slow, a second stage takes most of the lines. It looks for brief movements, and solves the image.
3. The whole scan then only updates the last stage's result.

A stage's result depends on nothing but its own shots. So it is the same whenever it is worked out, and one that was
made during the scan can stand in for that of the stored file.
"""

import hashlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from ulfd.calibration.result import Calibration
from ulfd.calibration.transfer import for_scan
from ulfd.calibration.verify import Verification, verify
from ulfd.limits import FEWEST_STAGED_LINES
from ulfd.reconstruction.image_fit import EXACT, FAIR, is_central
from ulfd.reconstruction.tracked import Choices, TrackedScan
from ulfd.signal.scan import Navigators, Scan

Result = TypeVar("Result")

# Stages are worth their cost only if the opening is at most this share of the lines.
_LONGEST_OPENING = 0.6
# The second stage takes this share of the lines. The rest give it time to finish, and hardly change the image.
_MOST_LINES = 0.87


def stage_ends(scan: Scan, calibration: Calibration, source: str, to_come: np.ndarray | None = None) -> list[int]:
    """The number of lines in each stage of a scan, the whole of it apart. Each stage ends with a navigator.

    For a scan that is under way, give the steps (N, 2) of the lines `to_come`. Stages that need those are left out.
    """
    cycles = scan.cycles if to_come is None else np.vstack([scan.cycles, to_come - scan.centre[1:]])
    if not scan.navigators or len(cycles) < FEWEST_STAGED_LINES or np.any(scan.averages > 1):
        return []
    scanner = for_scan(calibration, scan, source).trusted().scanner
    central = is_central(cycles, scanner.mapping.voxel_size(scan.centre)[1:] * scan.matrix[1:])
    wanted, places = [np.flatnonzero(central)[-1] + 1], scan.navigators.places
    if scanner.fields.concomitance:
        wanted.append(_MOST_LINES * len(cycles))
    ends = [int(places[index]) for index in np.searchsorted(places, wanted) if index < len(places)]
    if not ends or ends[0] > _LONGEST_OPENING * len(cycles):
        return []
    return [end for end in ends if end < len(cycles)]


def first_shots(scan: Scan, lines: int) -> Scan:
    """The scan as it was at the navigator after so many `lines`, without what only later shots have said of it."""
    assert scan.navigators
    count = np.searchsorted(scan.navigators.places, lines) + 1
    return replace(
        scan.take_lines(np.arange(lines)),
        navigators=Navigators(scan.navigators.shots[:count], scan.navigators.places[:count]),
        warnings=(),
        period=None,
        readout=replace(scan.readout, transient=None),
    )


class Stages:
    """Works out the stages of a scan under one `calibration`, and remembers them.

    It knows a stage by its shots. So it can be given a scan again and again as that grows, and a stage whose shots have
    changed meanwhile is simply worked out anew. `judged` is the calibration to check, if that is another one.
    """

    def __init__(self, calibration: Calibration, judged: Calibration | None = None) -> None:
        self.calibration, self.judged = calibration, judged or calibration
        self._kept: dict[object, tuple[bytes, Any]] = {}

    def ends(self, scan: Scan, choices: Choices, to_come: np.ndarray | None = None) -> list[int]:
        """The same as `stage_ends`, under this calibration."""
        return stage_ends(scan, self.calibration, choices.source, to_come)

    def last(self, scan: Scan, ends: list[int], choices: Choices) -> TrackedScan | None:
        """The result of the last of the stages that have these `ends`, or None if there are none."""
        if not ends:
            return None
        shots = first_shots(scan, ends[-1])
        return self._once(
            (len(ends), repr(choices)), shots, lambda: self._stage(shots, choices, self.last(scan, ends[:-1], choices))
        )

    def check(self, scan: Scan, ends: list[int], choices: Choices, tolerance: float) -> Verification | None:
        """The check of the calibration by the scan's opening, unless that finds anything wrong.

        An alarm must rest on all that the scan can say, so the result is then None, as it is without any stages.
        """
        if not (opening := self.last(scan, ends[:1], choices)):
            return None
        check = self._once(
            (tolerance, repr(choices)),
            first_shots(scan, ends[0]),
            lambda: verify(opening.motion_corrected, self.judged, tolerance, choices.source),
        )
        return check if check.drift is not None and check.outcome in ("holds", "cannot tell") else None

    def _once(self, name: object, shots: Scan, work: Callable[[], Result]) -> Result:
        fingerprint = _fingerprint(shots)
        if name not in self._kept or self._kept[name][0] != fingerprint:
            self._kept.pop(name, None)
            self._kept[name] = fingerprint, work()
        result: Result = self._kept[name][1]
        return result

    def _stage(self, shots: Scan, choices: Choices, earlier: TrackedScan | None) -> TrackedScan:
        # The opening's image rests on too few lines to contradict any of them, so those are not asked for movements.
        stage = TrackedScan(shots, self.calibration, choices, earlier is not None, earlier)
        with threadpool_limits(1, "blas"), np.errstate(all="ignore"):
            if not earlier and stage.fit.head.moves:
                stage.fit.solve(FAIR)
            if not stage.fit.is_surveyed:
                stage.fit.survey(stage.still_lines, stage.fits_encoding_time)
            if earlier:
                stage.fit.solve(EXACT)
        return stage


def _fingerprint(scan: Scan) -> bytes:
    """A digest of all that the scan holds."""
    assert scan.navigators
    digest = hashlib.sha256()
    for value in (*vars(replace(scan, navigators=None)).values(), *vars(scan.navigators).values()):
        is_array = isinstance(value, np.ndarray)
        digest.update(repr((value.shape, value.dtype) if is_array else value).encode())
        if is_array:
            digest.update(value.tobytes())
    return digest.digest()
