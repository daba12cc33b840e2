"""The T1 that a series of images shows, when their preparations differ in one time alone.

If the polarising time varies, that is the T1 in the polarising field. If the evolution time varies, it is the T1 in the
evolution field. Each voxel gets the T1, from a table, whose curve fits all its images best.

The curve also depends a little on the T1 in the *other* field, through the magnetisation that grows during the
evolution. That T1 is guessed from this one, and the curve may bend as far as the guess may be wrong. This costs nothing
when the evolution field is weak. When it is strong, the bend acts as a third unknown, and the uncertainty grows.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from ulfd.model.polarisation import USUAL_POLARISING_FIELD, prepared_magnetisation
from ulfd.signal.sequence import PROTON_HZ_PER_TESLA, Preparation, StatedSequence

# In seconds. Neighbours differ by 3 %, and a parabola through three of them gives the T1 in between.
_T1S = np.geomspace(0.005, 20, 280)
# A voxel's T1 is shown only if its standard deviation is under this share of it. Beyond, the error is too lopsided for
# one figure to describe it.
_MOST_UNCERTAINTY = 0.3
# The table's shortest and longest T1 must also be ruled out by this χ². Where T1 lies beyond what the times can show,
# noise alone would give some voxels a value that looks sure.
_RULED_OUT = 9.0
# T1 grows about as this power of the field, give or take the second figure. From 46 µT to 50 mT the power is 0.17 in
# grey matter, 0.19 in white matter and 0.34 in the fluid, and water that is doped with a salt has next to none.
_DISPERSION, _DISPERSION_SPREAD = 0.17, 0.1
# In tesla: the B0 that is assumed if a scan does not state it. A polarising field that is assumed may be off by this
# factor.
_USUAL_B0, _FIELD_SPREAD = 50e-6, 2.5
# A voxel's uncertainty is raised if noise alone would leave its misfit less often than this.
_UNLIKELY = 0.01
_VOXELS_AT_ONCE = 4096


@dataclass(frozen=True)
class T1Series:
    """Preparations that differ in one time alone.

    numbers:      their numbers in the scan
    preparations: the preparations themselves, in that order
    varied:       "polarising_time" or "evolution_time"
    b0:           the scan's B0, in tesla
    """

    numbers: tuple[int, ...]
    preparations: tuple[Preparation, ...]
    varied: str
    b0: float

    @classmethod
    def of(cls, sequence: StatedSequence, numbers: Sequence[int]) -> Self | str:
        """The series among the sequence's preparations of these `numbers`; or else a sentence on why there is none."""
        stated = {number: sequence.preparation(number) for number in numbers}
        if not any(each.document() for each in stated.values()):
            return "The scan does not say how its sets were prepared. For a T1 map, list that in `ulfd_preparations`."
        b0 = sequence.larmor / PROTON_HZ_PER_TESLA if sequence.larmor else _USUAL_B0
        # A polarising time that is left to the controller has no known place among those that are stated.
        timed = {number: each for number, each in stated.items() if each.polarising_time is not None}
        stated = timed if len({each.polarising_time for each in timed.values()}) > 1 else stated
        values: dict[str, set[float | None]] = {
            "polarising_field": {each.polarising_field for each in stated.values()},
            "polarising_time": {each.polarising_time for each in stated.values()},
            "evolution_field": {
                _rounded(_evolution_field(each, b0)) for each in stated.values() if each.evolution_time
            },
            "evolution_time": {each.evolution_time or 0.0 for each in stated.values()},
        }
        varied = [key for key, seen in values.items() if len(seen) > 1]
        if varied in (["polarising_time"], ["evolution_time"]) and None not in values[varied[0]]:
            return cls(tuple(stated), tuple(stated.values()), varied[0], b0)
        return (
            f"There is no T1 map, because the preparations differ in {' and '.join(varied) or 'nothing'}. For one, "
            "state the polarising time or the evolution time in each, and vary only that."
        )

    @property
    def field(self) -> float | None:
        """The field in which the series measures T1, in tesla. It is None if the scan does not state it."""
        return self.preparations[0].polarising_field if self.varied == "polarising_time" else self._evolution_field

    @property
    def _evolution_field(self) -> float:
        return _evolution_field(max(self.preparations, key=lambda each: each.evolution_time or 0), self.b0)

    def _curves(self, deviations: float) -> np.ndarray:
        """The magnetisation (T1s, preparations), with what is only guessed put so many deviations from its guess."""
        strong = self.preparations[0].polarising_field or USUAL_POLARISING_FIELD / _FIELD_SPREAD**deviations
        # Below B0, a tissue's T1 no longer changes.
        longer = (strong / max(self._evolution_field, self.b0)) ** (_DISPERSION + deviations * _DISPERSION_SPREAD)
        t1s = _T1S[:, None]
        return prepared_magnetisation(
            np.array([np.inf if each.polarising_time is None else each.polarising_time for each in self.preparations]),
            np.array([each.evolution_time or 0.0 for each in self.preparations]),
            self._evolution_field / strong,
            *((t1s, t1s / longer) if self.varied == "polarising_time" else (t1s * longer, t1s)),
        )

    def fit(
        self, images: Mapping[int, np.ndarray], noise: Mapping[int, np.ndarray], wanted: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The maps of T1 and of its standard deviation, in seconds. Both are zero where T1 is not `wanted` or known.

        `images` has the real image of each preparation by its number, and `noise` the standard deviation of its voxels.
        """
        t1, error = np.zeros((2, *wanted.shape), np.float32)
        if not wanted.any():
            return t1, error
        deviations = np.array([noise[number][wanted] for number in self.numbers], float)
        # The images' noise has one pattern in space, so one table of weighted curves serves every voxel.
        levels = np.median(deviations / deviations.mean(axis=0), axis=1)
        values = np.array([images[number][wanted] for number in self.numbers]) / deviations.mean(axis=0)
        curves, more, less = (_unit(self._curves(deviation) / levels) for deviation in (0, 1, -1))
        bends = (more - less) / 2
        bends -= curves * np.vecdot(bends, curves)[:, None]
        blocks = np.array_split(values.T / levels, wanted.sum() // _VOXELS_AT_ONCE + 1)
        t1[wanted], error[wanted] = np.hstack([_best_t1(block, curves, bends) for block in blocks])
        return t1, error


def _evolution_field(preparation: Preparation, b0: float) -> float:
    return b0 if preparation.evolution_field is None else preparation.evolution_field


def _rounded(field: float) -> float:
    """A file gives B0 through a frequency in whole hertz, and that must pass for the same field as B0 itself."""
    return float(f"{field:.3g}")


def _unit(rows: np.ndarray) -> np.ndarray:
    return np.asarray(rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300))


def _best_t1(values: np.ndarray, curves: np.ndarray, bends: np.ndarray) -> np.ndarray:
    """T1 and its standard deviation (2, N), for voxels whose `values` (N, P) are in units of their noise.

    `curves` (T1s, P) have unit length. Each may be off by its row of `bends`, which is one standard deviation.
    """
    energies = np.vecdot(values, values)[:, None]
    # This is χ² once the voxel's density has been fitted, and its bend as far as that one's prior allows.
    misfits = energies - np.maximum(values @ curves.T, 0) ** 2
    misfits -= (values @ bends.T) ** 2 * energies / (1 + energies * np.vecdot(bends, bends))
    middle, step = np.clip(np.argmin(misfits, axis=1), 1, len(_T1S) - 2), np.log(_T1S[1] / _T1S[0])
    before, at, after = (misfits[np.arange(len(values)), middle + offset] for offset in (-1, 0, 1))
    curvature = np.maximum(before - 2 * at + after, 1e-30)
    offsets = np.clip((before - after) / (2 * curvature), -1, 1)
    t1, share = _T1S[middle] * np.exp(step * offsets), step * np.sqrt(2 / curvature)
    if (spare := values.shape[1] - 2) > 0:
        # What no single T1 explains, as in a mixture of tissues, is an error just as noise is.
        least = at - curvature * offsets**2 / 2
        share *= np.sqrt(np.maximum(least / special.chdtri(spare, _UNLIKELY), 1))
    is_bounded = misfits[:, [0, -1]].min(axis=1) > at + _RULED_OUT
    return np.asarray(np.array([t1, t1 * share]) * (is_bounded & (share < _MOST_UNCERTAINTY)))
