"""What an effect may know when it chooses its role and its prior, and the classes that the effects build on."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ulfd.fit.effect import Effect, EffectEstimate, Role
from ulfd.fit.hints import Hints
from ulfd.limits import MAX_FITTED_CHIPS
from ulfd.model import allowances
from ulfd.model.encoding import Encoding
from ulfd.model.mapping import ModelChoice
from ulfd.model.physical import PhysicalMapping
from ulfd.sensors.uncertainty import Uncertainty
from ulfd.signal.scan import Scan
from ulfd.signal.sequence import StatedSequence

COMMISSION = "Measure the helmet once with `ulfd commission`, and use its helmet.yaml as the array."
# However sure of itself an array is, a prior keeps a share of its default, so that the data can still contradict it.
_LEAST_PRIOR, _LEAST_SCATTER = 0.05, 0.2


@dataclass(frozen=True)
class FitContext:
    """What is known of a fit before it starts.

    start:        the encoding that the effects are applied to
    lines:        the indices of the lines of the `scan` that the fit uses
    model:        the kind of mapping that the user chose, or that `auto` is trying
    b0_is_given:  whether the user stated the direction of B0
    coils_differ: whether single coils have been seen to differ from the array's description
    is_echo_sure: whether the kind of echo in `start` is stated or plain to see, rather than a guess
    hints:        for each kind of effect that an earlier fit has hinted at, the hints of that fit
    """

    start: Encoding
    scan: Scan
    lines: np.ndarray
    model: ModelChoice
    b0_is_given: bool
    coils_differ: bool = False
    is_echo_sure: bool = True
    hints: Mapping[type, Hints] = field(default_factory=dict)

    @property
    def sequence(self) -> StatedSequence:
        """What the scan states of its sequence."""
        return self.scan.sequence

    @property
    def is_physical(self) -> bool:
        """Whether the fit starts from a physical mapping, rather than from a polynomial one."""
        return isinstance(self.start.mapping, PhysicalMapping)

    @property
    def has_concomitant_fields(self) -> bool:
        """Whether the fields that the fit starts from have concomitant parts."""
        return bool(self.start.fields.concomitance)

    @property
    def readout_time(self) -> float | None:
        """How long the readout lasts, in seconds, if the scan states its dwell time."""
        return self.sequence.dwell and self.sequence.dwell * self.start.scanner.matrix[0]

    def odds(self, in_a_real_scanner: float) -> float:
        """The prior odds of a flaw, from its odds in a real scanner.

        Data that show no concomitant fields are simulated or already corrected, and so seldom have the other flaws.
        """
        return in_a_real_scanner if self.is_physical else in_a_real_scanner / 1000

    def prior(self, name: str) -> float:
        """The standard deviation that the array's `Uncertainty` states under this name."""
        return float(max(getattr(self.start.array.uncertainty, name), _LEAST_PRIOR * getattr(Uncertainty, name)))

    def priors(self, name: str) -> np.ndarray:
        """The same as `prior` for each channel (C,), since a channel may state its own."""
        stated = [
            getattr(sensor.uncertainty or self.start.array.uncertainty, name) for sensor in self.start.array.sensors
        ]
        return np.maximum(stated, _LEAST_SCATTER * getattr(Uncertainty, name))


class ScannerEffect(Effect):
    """An effect that can be listed in the catalogue. It is made anew for each fit, from that fit's `context`."""

    def __init__(self, context: FitContext) -> None:
        self.context = context

    @classmethod
    def applies(cls, context: FitContext) -> bool:
        """Whether a fit in this context should consider the effect at all."""
        return True

    @classmethod
    def is_hinted(cls, hints: Hints, is_survey: bool) -> bool:
        """For an effect that is fitted only on a hint, whether a fit without it gives one. A survey is a coarse fit."""
        return False


class FieldEffect(ScannerEffect):
    """An effect that adds a field to those of the scanner. Where it is fitted, the mapping becomes a physical one."""

    role = Role.IF_NEEDED
    changes_b0 = True

    def __init__(self, context: FitContext) -> None:
        super().__init__(context)
        # An affine mapping is the handier one, so it is given up only for more.
        self.least_shift = 0.0 if context.is_physical else 0.1e-3

    @classmethod
    def applies(cls, context: FitContext) -> bool:
        """It applies unless the user has asked for a polynomial mapping."""
        return context.model in ("auto", "physical")


class HelmetFlaw(ScannerEffect):
    """A flaw that all the coils share, whose `typical` size comes from the array's stated uncertainty."""

    size = 1
    role = Role.IF_NEEDED
    changes_coils = True

    def __init__(self, context: FitContext, typical: float) -> None:
        super().__init__(context)
        self.spread = np.full(self.size, typical)
        # A helmet whose coils are each a little off is not as drawn, and is expected to have the other flaws too.
        self.odds = 10 if context.coils_differ else 0.2 if context.is_physical else 0.02
        self.least_shift = 0.0 if context.coils_differ else allowances.HELMET_SHIFT


class Scatter(ScannerEffect):
    """An effect with a value for every coil, channel or line, all of which scatter about zero.

    `typical` gives the values' usual deviations, and is repeated to match the `labels`. The data decide on a common
    factor for them.
    """

    role = Role.SCATTER

    def __init__(self, context: FitContext, labels: Sequence[Hashable], typical: float | np.ndarray) -> None:
        super().__init__(context)
        self.labels, self.size, self.typical = labels, len(labels), float(np.sqrt(np.mean(np.square(typical))))
        self.spread = np.resize(typical, self.size)

    def without_trends(self, trends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The matrix that takes the patterns `trends` (size, N) out of the values, and the trends' prior covariance.

        It is meant for patterns that the data cannot see. If they were left in, the slightest error of the curvature
        would set them adrift.
        """
        weighted = trends.T / np.square(np.asarray(self.spread))
        covariance = np.linalg.pinv(weighted @ trends, hermitian=True)
        return np.eye(self.size) - trends @ covariance @ weighted, covariance

    def errors(self, covariance: np.ndarray) -> np.ndarray:
        """Each value's standard deviation, from the values' covariance."""
        return np.sqrt(np.maximum(np.diag(covariance), 0))

    def deviation(self, outcome: EffectEstimate) -> float:
        """The root-mean-square size of the values, as the fit estimates it."""
        return self.typical * outcome.widening


class CoilScatter(Scatter):
    """A scatter that describes a flaw of each coil or chip."""

    changes_coils = True

    @classmethod
    def applies(cls, context: FitContext) -> bool:
        """It applies unless the array has so many chips that the fit would take too much memory."""
        return len(context.start.array.chips[0]) <= MAX_FITTED_CHIPS
