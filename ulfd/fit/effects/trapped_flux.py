"""Flux that the polarising pulse has left trapped in the sensors' superconductors, or in parts near them."""

from functools import partial
from itertools import product

import numpy as np
from scipy import special

from ulfd.fit.changes import Derivative, SignalChange
from ulfd.fit.effect import EffectEstimate, Finding
from ulfd.fit.effects.base import FieldEffect, FitContext
from ulfd.fit.hints import Cells, Hints
from ulfd.fit.probe import Probe
from ulfd.fit.slices import SliceFit, SliceModel
from ulfd.model.encoding import Encoding
from ulfd.model.scanner import Scanner
from ulfd.model.stray_fields import Dipoles, unit_dipoles
from ulfd.signal.sequence import PROTON_HZ_PER_TESLA

# In metres: a dipole is first looked for this far beyond each sensor. It is then moved by these steps in turn, but
# stays beyond that sensor, by no more than the last figure. B0's harmonics can follow one that is further out.
_BEYOND, _STEPS, _FURTHEST = 0.01, (0.012, 0.006, 0.004), 0.025
_MOST_DIPOLES = 4
# The χ² by which a dipole must explain the hints, for the first one and for any more. Noise alone gives up to about 9.
_FIRST_CHI_SQUARE, _FURTHER_CHI_SQUARE = 11.0, 8.0
# In metres: a smaller shift of the hints' cells is lost in the calibration's other errors, although it is twice as
# large at the surface. A usual shift is that of 0.1 µT at 100 µT/m.
_HARMLESS_SHIFT, _USUAL_SHIFT = 0.1e-3, 1e-3
# A dipole's place has as many unknowns as its moment, which multiplies the variance of its largest shift by the first
# of these. The last step of the search leaves the second as a share of that shift, however strong the signal.
_PLACE_VARIANCE, _PLACE_ERROR = 2.0, 0.08
# The sizes that a dipole which was not found may have, as shares of the usual shift. Nobody has measured how often a
# helmet traps flux. They are taken as equally likely if the polarising pulse is seen to leave other fields behind.
_HIDDEN_SIZES = (0.0, 0.5, 1.0, 1.5)
# Otherwise the odds on each but the first are this low, which makes a hidden dipole a chance of one in ten.
_ODDS_AFTER_A_CLEAN_PULSE = 1 / 27


def _unit_moments(places: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The moment (S, 1) that a dipole at each of the `places` needs for a field of at most one among the `points`."""
    fields = np.array([unit_dipoles(places, points, axis) for axis in np.eye(3)])
    # The field is strongest at the nearest point, so no other need be tried.
    nearest = np.argmin(np.linalg.norm(points[:, None] - places, axis=2), axis=0)
    return 1 / np.linalg.norm(fields[:, nearest, np.arange(len(places))], ord=2, axis=(0, 2))[:, None]


def _dipoles(hints: Hints, most: int) -> np.ndarray:
    """The places (S, 3) of up to `most` dipoles, each chosen to explain what the earlier ones leave of the hints."""
    cells, scanner = hints.cells, hints.encoding.scanner
    sensors, centre, b0 = scanner.array.positions, scanner.fields.isocentre, scanner.frame[2]
    radii = np.linalg.norm(sensors - centre, axis=1)
    candidates = sensors + _BEYOND * (sensors - centre) / radii[:, None]
    places: list[np.ndarray] = []
    while len(places) < most:
        chi_squares, peaks = cells.test(unit_dipoles(candidates, cells.places, b0))
        best = int(np.argmax(chi_squares * (peaks > _HARMLESS_SHIFT)))
        if peaks[best] <= _HARMLESS_SHIFT or chi_squares[best] < (_FURTHER_CHI_SQUARE if places else _FIRST_CHI_SQUARE):
            break
        places.append(_refined(cells, candidates[best], centre, radii[best], b0))
        cells = cells.allowing_for(unit_dipoles(places[-1][None], cells.places, b0)[:, 0])
    return np.reshape(places, (-1, 3))


def _refined(cells: Cells, place: np.ndarray, centre: np.ndarray, radius: float, b0: np.ndarray) -> np.ndarray:
    for step in _STEPS:
        tried = place + step * np.array(list(product((0, -1, 1), repeat=3)))
        beyond = np.linalg.norm(tried - centre, axis=1) - radius
        tried = tried[(beyond >= 0) & (beyond <= _FURTHEST)]
        place = tried[np.argmax(cells.test(unit_dipoles(tried, cells.places, b0))[0])]
    return place


def hidden_shifts(hints: Hints, scanner: Scanner, found: np.ndarray, draws: int) -> tuple[np.ndarray, np.ndarray]:
    """What a dipole that is too weak to be found may still do to the mapping, given the `hints` of a final fit.

    That fit gave the `scanner`, with dipoles at the places `found` (any, 3). Each random draw is one more, as likely as
    the hints make it. The result is the point (draws, 3) of the object at which it causes the largest error, and that
    error (draws,) in metres along the readout.
    """
    cells, surface = hints.cells, hints.surface
    if len(found):
        cells = cells.allowing_for(unit_dipoles(found, cells.places, scanner.frame[2]).reshape(len(cells.places), -1))
    # A dipole in a sensor itself gives the sharpest shift, which is the easiest to miss.
    places = scanner.array.positions
    moments = _USUAL_SHIFT * _unit_moments(places, surface)
    at_cells, at_surface = (unit_dipoles(places, each, scanner.frame[2]) * moments for each in (cells.places, surface))
    weighed = [cells.weigh(size * at_cells) for size in _HIDDEN_SIZES]
    log_factors, means, covariances = map(np.concatenate, zip(*weighed, strict=True))
    if not scanner.fields.stray_fields:
        log_factors[len(places) :] += np.log(_ODDS_AFTER_A_CLEAN_PULSE)
    random = np.random.default_rng(0)
    drawn = random.choice(len(means), draws, p=special.softmax(log_factors))
    weights = means[drawn] + (np.linalg.cholesky(covariances)[drawn] @ random.standard_normal((draws, 3, 1)))[..., 0]
    size, place = np.divmod(drawn, len(places))
    left = hints.beyond_smooth(at_cells, at_surface)[:, place]
    return _largest(surface, np.einsum("pdi,di->pd", left, weights) * np.take(_HIDDEN_SIZES, size))


def _largest(points: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each draw of the `errors` (points, draws): the point at which it is largest, and its value there."""
    worst = np.argmax(np.abs(errors), axis=0)
    return points[worst], errors[worst, np.arange(len(worst))]


class TrappedFlux(FieldEffect):
    """A steady field from a few dipoles at the helmet, which shifts the parts of the object that lie near them.

    The dipoles lie at the `places` (S, 3) where the hints of an earlier fit put them. The values are their moments,
    each as the shift in metres that it would give on its axis at the nearest point of the object.
    """

    # The places were chosen from hundreds to suit the data, which flatters the evidence by about as much.
    odds = 0.01
    flaw = "trapped flux"
    remedy = "Heat the sensors to release it, lower the polarising field, or ramp that down with a few reversals."

    def __init__(self, context: FitContext) -> None:
        super().__init__(context)
        hints = context.hints[type(self)]
        self.places, self._object = _dipoles(hints, _MOST_DIPOLES), hints.surface
        self._scales = _unit_moments(self.places, self._object)
        self.size = self.places.size
        self.spread = np.full(self.size, _USUAL_SHIFT)

    @classmethod
    def applies(cls, context: FitContext) -> bool:
        """It needs the hints that say where the dipoles lie."""
        return cls in context.hints and super().applies(context)

    @classmethod
    def is_hinted(cls, hints: Hints, is_survey: bool) -> bool:
        """Whether one dipole would explain a shift that matters. A survey is too coarse to tell."""
        return not is_survey and len(_dipoles(hints, 1)) > 0

    def _field(self, values: np.ndarray) -> Dipoles:
        return Dipoles(np.hstack([self.places, values.reshape(-1, 3) * self._scales]).ravel())

    def apply(self, encoding: Encoding, values: np.ndarray) -> Encoding:
        """Add the dipoles' field."""
        return encoding.with_stray_field(self._field(values))

    def _shifts(self, encoding: Encoding, points: np.ndarray) -> np.ndarray:
        """How far (N, size) each value moves the mapping at `points`, in voxels along the readout."""
        fields = encoding.fields
        along = unit_dipoles(self.places, points, fields.precession_axes(points)) * self._scales
        return -along.reshape(len(points), -1) * np.linalg.norm(np.linalg.inv(fields.voxel_axes)[0])

    def derivative(self, probe: Probe) -> Derivative:
        """The shifts are too local for polynomials, so each is given as a change of the profiles, point by point."""
        along = probe.encoding.fields.voxel_axes[:, 0].astype(np.float32)
        # All the values share these for as long as a slice keeps its points.
        known: dict[int, tuple[np.ndarray, np.ndarray, np.ndarray]] = {}

        def profiles(value: int, _: SliceModel, fit: SliceFit) -> np.ndarray:
            if fit.index not in known or known[fit.index][0] is not fit.points:
                shifts = self._shifts(fit.encoding, fit.points).astype(np.float32)
                known[fit.index] = fit.points, np.tensordot(along, fit.seen.gradient, 1), shifts
            return known[fit.index][1] * known[fit.index][2][:, value]

        return {SignalChange(partial(profiles, value)): unit[None] for value, unit in enumerate(np.eye(self.size))}

    def carries(self, probe: Probe) -> np.ndarray:
        """The shifts themselves, which a change of the profiles does not imply."""
        shifts = self._shifts(probe.encoding, probe.encoding.mapping.to_array(probe.q))
        return probe.encoding.fields.voxel_axes[:, :1] * shifts[:, None]

    def sharpest_errors(self, outcome: EffectEstimate, draws: int) -> tuple[np.ndarray, np.ndarray]:
        """Random errors of the fitted dipoles' shift where it is sharpest, which no polynomial shows.

        They are given as `hidden_shifts` gives its own.
        """
        random, voxel = np.random.default_rng(1), np.linalg.norm(outcome.encoding.fields.voxel_axes[:, 0])
        moments = random.multivariate_normal(0 * outcome.values, _PLACE_VARIANCE * outcome.covariance, draws, "ignore")
        moments += _PLACE_ERROR * np.outer(random.standard_normal(draws), outcome.values)
        return _largest(self._object, voxel * self._shifts(outcome.encoding, self._object) @ moments.T)

    def finding(self, outcome: EffectEstimate) -> Finding | None:
        """How strong the field is in the object, and the sensor near which it is strongest."""
        if not outcome.is_clear:
            return None
        encoding, readout = outcome.encoding, self.context.readout_time
        voxels = np.abs(self._shifts(encoding, self._object) @ outcome.values)
        distances = np.linalg.norm(encoding.array.positions - self._object[np.argmax(voxels)], axis=1)
        shift = float(voxels.max() * np.linalg.norm(encoding.fields.voxel_axes[:, 0]))
        size = f" of up to {voxels.max() / (readout * PROTON_HZ_PER_TESLA) * 1e6:.2f} µT along B0" if readout else ""
        text = (
            f"a steady field{size} from the helmet shifts the image by {shift * 1e3:.1f} mm under "
            f"{encoding.array.names[np.argmin(distances)]}, which is corrected"
        )
        return Finding("Trapped flux", text, {"trapped_flux_shift_m": shift})
