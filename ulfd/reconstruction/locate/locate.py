"""Where an imaged head lies now, how far that can be trusted, and whether it is that head at all.

The navigators give a first pose, and the lines then improve it. docs/locating.md describes the method.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from ulfd.calibration.result import Calibration
from ulfd.errors import HeadNotFound, name_some
from ulfd.model.poses import as_matrices
from ulfd.reconstruction.locate.body import ImagedHead
from ulfd.reconstruction.locate.bound import pose_bound, warp_modes
from ulfd.reconstruction.locate.identity import odd_channels, require_same_head
from ulfd.reconstruction.locate.line_fit import ANYWHERE, FINE_LEVEL, ROUGH_LEVELS, Belief, LineFit, fit_lines
from ulfd.reconstruction.locate.navigator_fit import NavigatorFit, fit_navigators
from ulfd.reconstruction.locate.shots import ShortScan
from ulfd.signal.scan import Scan

# The lines take the navigators' pose as their prior, but trust it this many times less than its covariance says.
_CAUTION = 2.0
# The fit uses the head's image only up to this share of its finest detail. Beyond that, its voxels are too coarse.
_SOUND_DETAIL = 0.65
# In metres: a coil that the head has come nearer than this is left out, but never more than the second share of all.
# With gaps of 10 mm, simulated heads seemed turned by several millimetres. A real dewar's wall is about 20 mm thick.
_NEAREST, _MOST_NEAR = 0.02, 0.4
# In metres: a pose that is less sure than this is worse than one from head-position coils, and is not given.
_USELESS = 5e-3
_UNCLEAR = "The shots do not show where the head lies. Take more central lines, while the subject keeps still."


@dataclass(frozen=True)
class Location:
    """Where a head lies.

    transform:       (4, 4), in metres in the array frame, from the head as its image shows it to where it lies now
    predicted_error: the 95 % bound on that transform's largest error in the brain, in metres
    moved:           how far it moves the point of the brain that it moves furthest, in metres
    shots:           the number of lines and navigators that were given
    left_out:        the channels that disagreed with all the others, and were not used
    """

    transform: np.ndarray
    predicted_error: float
    moved: float
    shots: int
    left_out: tuple[str, ...] = ()

    @property
    def sentence(self) -> str:
        """The result in words."""
        without = f" {name_some(self.left_out)} disagreed with the other channels, and was left out." * bool(
            self.left_out
        )
        return (
            f"The brain lies up to {self.moved * 1e3:.1f} mm from where the image shows it, and its place is known to "
            f"{self.predicted_error * 1e3:.2f} mm (95 % bound).{without}"
        )


def locate(head: ImagedHead, scan: Scan, calibration: Calibration | None = None, source: str = "the scan") -> Location:
    """Find the `head` in a `scan` of navigators, central lines or both, which must be shot by shot.

    Give a `calibration` only if the scanner has been calibrated again since the head's own scan. It raises
    `HeadNotFound` if the helmet holds something else. Other errors name the scan as `source`.
    """
    with threadpool_limits(1, "blas"), np.errstate(all="ignore"):
        prepared = partial(ShortScan.of, scan, head, calibration or head.calibration, source)
        navigators, lines = _rough_fits(short := prepared(), head)
        pose = lines.values.pose if lines else navigators.belief.pose if navigators else np.zeros(6)
        if too_near := _too_near(short, head, pose):
            short = prepared(too_near)
            navigators = fit_navigators(short, head.body, ANYWHERE, head)
        lines = _fine_fit(short, head, calibration, navigators, lines)
        if left_out := odd_channels(short, lines):
            navigators, lines = _rough_fits(short := prepared((*too_near, *left_out)), head)
            lines = _fine_fit(short, head, calibration, navigators, lines)
        require_same_head(short, head, navigators, lines)
        pose, bound = pose_bound(head, calibration, navigators, lines)
    if not bound <= _USELESS:
        raise HeadNotFound("unclear", _UNCLEAR)
    transform = as_matrices(pose[None], head.body.polarising.pivot)[0]
    moved = np.linalg.norm(head.body.polarising.moved(head.brain, pose) - head.brain, axis=1).max()
    shots = len(scan.steps) + (len(scan.navigators.places) if scan.navigators else 0)
    return Location(transform, bound, float(moved), shots, left_out)


def _prior(navigators: NavigatorFit | None) -> Belief:
    """What the lines' fit starts from. Navigators that do not fit the head say nothing of its pose."""
    if navigators and navigators.misfit <= 2 * navigators.allowed:
        return Belief(navigators.belief.pose, _CAUTION**2 * navigators.belief.covariance)
    return ANYWHERE


def _rough_fits(short: ShortScan, head: ImagedHead) -> tuple[NavigatorFit | None, LineFit | None]:
    navigators, lines = fit_navigators(short, head.body, ANYWHERE, head), None
    for level in ROUGH_LEVELS:
        lines = fit_lines(short, head.body, level, _prior(navigators), lines)
    return navigators, lines


def _fine_fit(
    short: ShortScan,
    head: ImagedHead,
    calibration: Calibration | None,
    navigators: NavigatorFit | None,
    rough: LineFit | None,
) -> LineFit | None:
    level, prior = FINE_LEVEL._replace(detail=min(FINE_LEVEL.detail, _SOUND_DETAIL * head.detail)), _prior(navigators)
    warps = warp_modes(head, calibration, rough.values.pose if rough else prior.pose)
    return fit_lines(short, head.body, level, prior, rough, warps)


def _too_near(short: ShortScan, head: ImagedHead, pose: np.ndarray) -> tuple[str, ...]:
    """The channels that the head has come so near that they see more of its surface than the image shows."""
    array = short.encoding.array
    gaps, limit = head.body.gaps(array, pose), min(_NEAREST, 0.9 * head.body.gaps(array, np.zeros(6)).min())
    return tuple(array.names[i] for i in np.argsort(gaps)[: int(_MOST_NEAR * len(gaps))] if gaps[i] < limit)
