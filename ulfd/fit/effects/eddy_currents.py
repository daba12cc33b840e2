"""Eddy currents: those that the polarising pulse leaves in the room's walls, and those that make the gradients lag."""

from abc import abstractmethod
from functools import partial

import numpy as np

from ulfd.fit.changes import Derivative, ReadoutChange
from ulfd.fit.effect import EffectEstimate, Finding
from ulfd.fit.effects.base import FieldEffect, FitContext
from ulfd.fit.hints import Hints
from ulfd.fit.probe import Probe
from ulfd.model.encoding import Encoding
from ulfd.model.harmonics import REFERENCE_RADIUS
from ulfd.model.stray_field import StrayField
from ulfd.model.stray_fields import EDDY_RATES, LAG_RATES, Chirp, ReadLag, WallField
from ulfd.signal.sequence import PROTON_HZ_PER_TESLA

_QUIETER_WALLS = "Wait longer after the polarising pulse, ramp it down more gently, or use a shielded polarising coil."


def _wall_tables() -> np.ndarray:
    """The tables (8, 3, 4) of the three uniform fields, and of the five gradients with no divergence and no curl."""
    tables = np.zeros((8, 3, 4))
    tables[:3, :, 0] = np.eye(3)
    for table, (i, j) in zip(tables[3:], [(0, 1), (0, 2), (1, 2)], strict=False):
        table[i, j + 1] = table[j, i + 1] = 1
    tables[6, :, 1:], tables[7, :, 1:] = np.diag([1, -1, 0]), np.diag([1, 1, -2]) / np.sqrt(3)
    return tables


_WALL_TABLES = _wall_tables()
# As shares of B0: each component of a usual eddy field at the echo, which is 0.5 µT in 50 µT, and its change over the
# reference radius. Walls that are a metre away give a change of about a tenth.
_USUAL_FIELD = np.repeat([0.01, 0.0007], [3, 5])
# A field that decays in 50 ms is about this much stronger during the encoding than at the echo.
_WHILE_ENCODING = 2.3


class EddyField(FieldEffect):
    """The walls' field at the echo and during the encoding, as shares of B0.

    Along B0 it only shifts the image, as the pose does. It shows because it moves the image off the gradients' centre,
    and because it tilts the field about which the concomitant fields act. The first half of the values is the field at
    the echo. The second is by how much the field during the encoding differs from what a usual decay would give.
    """

    size = 2 * len(_WALL_TABLES)
    spread = np.tile(_USUAL_FIELD, 2)
    widest = 8.0
    changes_b0 = False
    flaw, remedy = "an eddy field", _QUIETER_WALLS

    def __init__(self, context: FitContext) -> None:
        super().__init__(context)
        # A field across B0 gives no chirp. It is as likely as not, so what it could hide must count in the bound.
        self.odds = 100.0 if EddyDecay in context.hints else 1.0

    @classmethod
    def applies(cls, context: FitContext) -> bool:
        """Without concomitant fields, the pose and the direction of B0 hold all that it does.

        If that direction was stated, it needs a chirp as well. It would otherwise stand in for a wrong statement.
        """
        return context.has_concomitant_fields and (EddyDecay in context.hints or not context.b0_is_given)

    def apply(self, encoding: Encoding, values: np.ndarray) -> Encoding:
        """Add the field, about the isocentre from which the fit started."""
        start = self.context.start.fields
        at_echo, departure = np.tensordot(values.reshape(2, -1) * start.b0_over_read_gradient, _WALL_TABLES, 1)
        tables = np.ravel([at_echo, _WHILE_ENCODING * at_echo + departure])
        return encoding.with_stray_field(WallField(np.concatenate([start.isocentre, tables])))

    def finding(self, outcome: EffectEstimate) -> Finding | None:
        """The size of the field across B0. Its part along B0 hardly shows, except by its decay."""
        larmor, across = self.context.sequence.larmor, outcome.encoding.fields.frame[:2]
        share = float(np.linalg.norm(across @ outcome.values[:3]))
        error = np.sqrt(np.trace(across @ outcome.covariance[:3, :3] @ across.T))
        if not outcome.is_clear:
            return None
        scale, unit = (larmor / PROTON_HZ_PER_TESLA * 1e6, "µT") if larmor else (100, "% of B0")
        size = f"has {share * scale:.1f} ± {error * scale:.1f} {unit} across B0 at the echo, which is corrected"
        if share < 2 * error:
            # Its gradient, or its course during the encoding, is then what shows.
            most = (share + 2 * error) * scale
            size = f"shows, and is corrected; across B0 at the echo it is under {most:.1f} {unit}"
        text = f"a field like that of eddy currents in the walls {size}"
        if self.context.b0_is_given:
            text += "; a wrongly stated direction of B0 would look much the same"
        return Finding("Eddy field", text, {"eddy_field_across_b0": share})


# A hint must be this many times its error.
_HINT_ERRORS = 4.0
# In metres: by how much the image must seem to move during the readout, in a fine fit and in a survey. The first is
# what 0.08 µT gives, which is harmless, and twice what the slice model's own error does. The second is 0.5 µT.
_HARMLESS_DRIFT, _SURVEY_DRIFT = 0.9e-3, 4e-3


class ReadoutEffect(FieldEffect):
    """An effect that changes the spins' phases along the readout, by a stray field that is linear in its values."""

    kind: type[StrayField]
    # Large values of opposite signs would only follow the slice model's own error at the ends of the readout.
    widest = 6.0
    changes_b0 = False

    def __init__(self, context: FitContext) -> None:
        super().__init__(context)
        # It blurs the image even where it leaves the mapping alone.
        self.least_shift = 0.0

    def apply(self, encoding: Encoding, values: np.ndarray) -> Encoding:
        """Add the stray field."""
        return encoding.with_stray_field(self.kind(values))

    @abstractmethod
    def phases(self, values: np.ndarray, times: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """The phase (times, offsets) in radians of spins that lie `offsets` voxels from the image's centre."""

    def derivative(self, probe: Probe) -> Derivative:
        """Each value has its own course along the readout."""
        return {ReadoutChange(partial(self.phases, unit)): unit[None] for unit in np.eye(self.size)}


class EddyDecay(ReadoutEffect):
    """The decay of the eddy field along B0, which makes every spin's frequency fall or rise during the readout."""

    kind, size = Chirp, len(EDDY_RATES)
    # Each rate alone could be a field of 0.3 µT at the echo, and they are equally strong one readout before it.
    spread = 2 * EDDY_RATES * np.exp(-EDDY_RATES)
    odds = 0.3
    flaw, remedy = "a decaying eddy field", _QUIETER_WALLS

    @classmethod
    def is_hinted(cls, hints: Hints, is_survey: bool) -> bool:
        """Whether the whole image seems to move during the readout."""
        drift, error = hints.growing_shift(1.0)
        return abs(drift) > max(_HINT_ERRORS * error, (_SURVEY_DRIFT if is_survey else _HARMLESS_DRIFT) / hints.voxel)

    def phases(self, values: np.ndarray, times: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """The phase is the same for all spins."""
        return np.outer(Chirp(values).readout_phase(times), np.ones(len(offsets)))

    def finding(self, outcome: EffectEstimate) -> Finding | None:
        """How fast the frequency changes at the echo."""
        if not outcome.is_clear:
            return None
        fall, error, readout = outcome.values.sum(), np.sqrt(outcome.covariance.sum()), self.context.readout_time
        verb = "falls" if fall > 0 else "rises"
        if not readout:
            text = f"at the echo the frequency {verb} by {abs(fall):.2f} ± {error:.2f} voxels a readout"
            return Finding("Eddy decay", f"{text}, which is corrected")
        per_second = 1 / (readout**2 * PROTON_HZ_PER_TESLA)
        text = (
            f"at the echo the field along B0 {verb} by {abs(fall) * per_second * 1e6:.1f} ± "
            f"{error * per_second * 1e6:.1f} nT a millisecond, which is corrected"
        )
        return Finding("Eddy decay", text, {"eddy_slope_t_per_s": float(-fall * per_second)})


class GradientLag(ReadoutEffect):
    """A read gradient that still grows during the readout.

    The phase-encoding gradients' lag only makes them a little weaker, and the pose holds that.
    """

    kind, size = ReadLag, len(LAG_RATES)
    spread = np.full(size, 0.015)
    odds = 0.3
    flaw, remedy = "a lagging read gradient", "Adjust the gradient amplifiers' pre-emphasis."

    @classmethod
    def is_hinted(cls, hints: Hints, is_survey: bool) -> bool:
        """Whether the image seems to stretch during the readout.

        A survey's samples span too short a time to tell. But a strong eddy field is uneven enough to do the same.
        In a folded image one slice holds two planes, for which the lag cannot both be undone, so it is left out.
        """
        if hints.is_folded:
            return False
        if is_survey:
            return EddyDecay.is_hinted(hints, is_survey)
        drift, error = hints.growing_shift(hints.offsets * hints.voxel / REFERENCE_RADIUS)
        return abs(drift) > max(_HINT_ERRORS * error, _HARMLESS_DRIFT / hints.voxel)

    def phases(self, values: np.ndarray, times: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """The phase grows with the distance from the centre."""
        return 2 * np.pi * np.outer(ReadLag(values).readout_warp(times), offsets)

    def finding(self, outcome: EffectEstimate) -> Finding | None:
        """By how much the gradient grows over the middle half of the readout, where the data show it best."""
        if not outcome.is_clear:
            return None
        weights = np.exp(-LAG_RATES / 4) - np.exp(-3 * LAG_RATES / 4)
        growth, error = float(weights @ outcome.values), np.sqrt(weights @ outcome.covariance @ weights)
        text = (
            f"the read gradient {'grows' if growth > 0 else 'falls'} by {abs(growth):.1%} ± {error:.1%} over the "
            "middle half of the readout, which is corrected; an uneven eddy field would look the same"
        )
        return Finding("Lag", text, {"read_gradient_growth": growth})
