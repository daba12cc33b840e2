"""Checking a stored calibration against any scan, with no phantom."""

from dataclasses import asdict, dataclass, field, replace
from typing import Literal, cast

import numpy as np

from ulfd.calibration.calibrate import calibrate
from ulfd.calibration.channels import ChannelFault
from ulfd.calibration.options import ModelChoice, Options
from ulfd.calibration.result import Calibration, Solution
from ulfd.calibration.transfer import for_scan, holds_eddy_field
from ulfd.calibration.uncertainty import error_draws, filled_region
from ulfd.fit.effects.eddy_currents import EddyDecay
from ulfd.fit.effects.shots import Movement
from ulfd.model.polynomial import PolynomialMapping
from ulfd.model.stray_fields import Chirp
from ulfd.sensors.uncertainty import Uncertainty
from ulfd.signal.scan import Scan

Outcome = Literal["holds", "drifted", "cannot tell", "inconsistent"]

_FALSE_ALARM = 0.002
# On a weak signal the covariance comes out up to a seventh too small in amplitude. At errors of some millimetres the
# fit is no longer linear, and can even take the wrong echo or model.
_WEAK_ERRORS, _WEAK_MARGINS = (2e-3, 4e-3), (1.2, 2.0)
# About what one short scan leaves open of each coil.
_SAME_HELMET = Uncertainty(offset=0.15e-3, tilt=0.005, gain=0.003, width=0, height=0, crosstalk=0)


@dataclass(frozen=True)
class Verification:
    """What a scan says of a stored calibration. Lengths are in metres.

    outcome:     whether the calibration holds, and `message` the same in words
    drift:       the largest distance between the stored mapping and the scan's own
    uncertainty: the drift that the errors of the two alone stay below, with 95 % probability
    gains:       the factor by which each channel's gain has changed since the calibration
    """

    outcome: Outcome
    message: str
    tolerance: float
    drift: float | None = None
    uncertainty: float | None = None
    channel_faults: tuple[ChannelFault, ...] = ()
    gains: dict[str, complex] = field(default_factory=dict)

    def document(self) -> dict[str, object]:
        """The verification as JSON, for messages and files."""
        return {
            "outcome": self.outcome,
            "message": self.message,
            "drift_m": self.drift,
            "uncertainty_m": self.uncertainty,
            "tolerance_m": self.tolerance,
            "channel_faults": [asdict(fault) for fault in self.channel_faults],
        }


def _other_echo(stored: Solution, own: Solution) -> str:
    """A scan need not state its echo, so this can be the cause of what looks like a drift."""
    echoes = [each.scanner.fields.echo for each in (own, stored) if each.scanner.fields.concomitance]
    if len(set(echoes)) < 2:
        return ""
    return f"The scan shows a {echoes[0]} echo, but the calibration is for a {echoes[1]} echo. "


def largest_distance(one: Solution, other: Solution, q: np.ndarray) -> float:
    """The largest distance, in metres, between the places that two solutions give the voxels q."""
    return float(np.linalg.norm(one.mapping.to_array(q) - other.mapping.to_array(q), axis=1).max())


def _distance_but_for_shift(stored: Solution, own: Solution) -> float:
    """The largest distance once the mean shift along the readout is taken out, as the image's own fit does."""
    q = filled_region(own.region)
    shift = np.nanmean(stored.mapping.to_voxel(own.mapping.to_array(q)) - q, axis=0) * [1, 0, 0]
    return float(
        np.linalg.norm(stored.mapping.to_array(own.region + shift) - own.mapping.to_array(own.region), axis=1).max()
    )


def drift_between(earlier: Calibration, later: Calibration) -> float | None:
    """The largest distance between two calibrations within the later one's region, in metres.

    It is None unless both are accepted and are of the same sequence.
    """
    same_sequence = (earlier.matrix, earlier.nominal_voxel_size) == (later.matrix, later.nominal_voxel_size)
    if not (earlier.accepted and later.accepted and same_sequence):
        return None
    return largest_distance(earlier.trusted(), later.trusted(), later.trusted().region)


def verify(scan: Scan, calibration: Calibration, tolerance: float, source: str = "the scan") -> Verification:
    """Calibrate on the scan itself, with no prior on the stored mapping, and compare the two."""
    is_shift_known = holds_eddy_field(calibration, scan.matrix, scan.voxel_size, scan.sequence)
    calibration = for_scan(calibration, scan, source)
    stored = calibration.trusted()
    x, y, z = stored.b0_direction
    options = Options(
        model=cast(ModelChoice, "auto" if stored.mapping.model in ("affine", "physical") else stored.mapping.model),
        b0=None if stored.b0_fitted else (x, y, z),
        tolerance=np.inf,
        is_check=True,
    )
    # What is wrong with the helmet is the same in both scans, and so is no drift.
    helmet = replace(calibration.corrected_array(), uncertainty=_SAME_HELMET)
    # The full centre of an undersampled scan may be too small for a first guess.
    q = filled_region(stored.region)
    guess = PolynomialMapping.through("affine", q, stored.mapping.to_array(q)), stored.b0_direction
    # The quick look that hints at a chirp can miss it in a folded image, and it would then pass for a misfit.
    expected = [EddyDecay] if any(isinstance(stray, Chirp) for stray in stored.scanner.fields.stray_fields) else []
    fresh = calibrate(
        replace(scan, warnings=()), helmet, options, source, guess if scan.is_undersampled else None, expected
    )
    # A smaller movement only widens the scan's own error. It does no harm to an image.
    moved = [cause.statement for cause in fresh.causes if cause.name == Movement.flaw and cause.shift > tolerance]
    if fresh.is_inconsistent or moved:
        message = f"This scan's data are inconsistent. {' '.join(moved or fresh.reasons)}"
        return Verification("inconsistent", message, tolerance, channel_faults=fresh.channel_faults)
    if not fresh.accepted:
        message = f"This scan cannot check the calibration. {' '.join(fresh.reasons)}"
        return Verification("cannot tell", message, tolerance, channel_faults=fresh.channel_faults)

    own = fresh.trusted()
    drift = largest_distance(stored, own, own.region) if is_shift_known else _distance_but_for_shift(stored, own)
    errors = sum(
        error_draws(s.mapping.tangents(own.region), s.covariance, seed) for seed, s in enumerate((stored, own))
    )
    uncertainty, alarm_level = np.quantile(np.linalg.norm(errors, axis=2).max(axis=1), [0.95, 1 - _FALSE_ALARM])
    found = (
        f"This scan's own mapping lies {drift * 1e3:.2f} mm from the stored one "
        f"(uncertainty {uncertainty * 1e3:.2f} mm)"
    )
    limit = f"the tolerance of {tolerance * 1e3:g} mm"
    too_weak = own.predicted_error > tolerance
    margin = np.interp(own.predicted_error, _WEAK_ERRORS, _WEAK_MARGINS) if too_weak else 1
    outcome: Outcome
    if drift > max(tolerance, alarm_level * margin):
        outcome, message = "drifted", f"{found}, over {limit}. {_other_echo(stored, own)}Calibrate again."
    elif drift > tolerance or too_weak:
        outcome, message = "cannot tell", f"{found}. The signal is too weak to judge that against {limit}."
    else:
        outcome, message = "holds", f"{found}, within {limit}."
    return Verification(outcome, message, tolerance, drift, float(uncertainty), fresh.channel_faults, own.gains)
