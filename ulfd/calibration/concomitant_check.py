"""Whether a scan shows concomitant fields, and of which echo, from a fit that leaves them out.

Any error of the fields bends an image, but only concomitant ones also tilt the axis that the spins precess about.
So the tilt is tested with every second-order distortion left free.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ulfd.fit.effects.distortion import Distortion
from ulfd.fit.effects.fields import ConcomitantFields, GradientEchoFields
from ulfd.fit.problem import NoSolution
from ulfd.fit.result import Fit
from ulfd.model import allowances
from ulfd.model.physical import PhysicalMapping

# Both in standard deviations.
_CERTAIN, _LIKELY = 5.0, 3.0
# The share by which one linear step can miss the concomitance.
_ROUGHNESS = 0.35
# Concomitant fields below this move no point of the field of view by 0.05 mm.
_NEGLIGIBLE = 0.001
# Wide enough to leave the tested values free.
_WIDENING = 30.0
# In weaker concomitant fields than this, a noisy scan may have been taken for the wrong kind of echo.
_TELLS_THE_ECHO = 0.05
# The log of the odds at which one kind of echo rules out the other.
_DECISIVE = 9.0


class PhysicalStart(NamedTuple):
    """The `mapping` from which a physical fit starts, and whether its kind of echo is stated or plain to see."""

    mapping: PhysicalMapping
    is_echo_sure: bool


def physical_start(fit: Fit, mapping: PhysicalMapping, is_last_look: bool) -> PhysicalStart | None:
    """The `mapping` with the concomitant fields that the fit shows, or None if it shows none.

    A first look must be sure of them. The last look takes the fields that the sequence states if they fit better than
    none.
    """
    sequence = fit.problem.scan.sequence
    tilted, tilt_error, _, _ = _measure(fit, distortion_is_free=True)
    bent, bend_error, prephased, prephasing_error = _measure(fit, distortion_is_free=False)
    stated = float(np.copysign(sequence.concomitance or 0, bent))
    # Weak fields show in the bending long before they do in the tilt, which then need only not contradict them.
    doubt = 0 if is_last_look and stated > 0 else _LIKELY * bend_error
    as_stated = abs(stated) > _NEGLIGIBLE and abs(bent) > max(abs(stated) / 2, doubt)
    as_stated &= abs(tilted - stated) < max(_LIKELY * tilt_error, _ROUGHNESS * abs(stated))
    if not as_stated and abs(tilted) < _CERTAIN * tilt_error:
        return None
    concomitance = stated if as_stated else tilted

    echo = "spin" if prephased * concomitance > 0 else "gradient"
    if sequence.echo not in (None, echo) and abs(prephased) > max(_CERTAIN * prephasing_error, abs(concomitance) / 2):
        raise NoSolution(
            f"The data show a {echo} echo, but a {sequence.echo} echo is stated. "
            "Correct that, or leave it out to have it found."
        )
    sign = 1.0 if (sequence.echo or echo) == "spin" else -1.0
    readout = mapping.matrix[0] * (sequence.dwell or 0)
    # Unless stated, the encoding is first taken to last half the readout.
    duration_ratio = readout / sequence.encoding_time if readout and sequence.encoding_time else 2.0
    # A small object shows the tilt long before it shows the echo.
    is_told = (
        abs(concomitance) > _TELLS_THE_ECHO and 2 * abs(prephased * concomitance) > _DECISIVE * prephasing_error**2
    )
    start = replace(mapping, concomitance=concomitance, prephasing=sign, duration_ratio=-sign * duration_ratio)
    return PhysicalStart(start, bool(sequence.echo or is_told))


def require_same_echo(start: PhysicalStart, fitted: PhysicalMapping) -> None:
    """Raise `NoSolution` if an echo that was stated or plainly shown has become the other kind in the `fitted` fields.

    The prephasing and the gradients' harmonics can stand in for each other within a phantom. Its voxels may then be in
    their places, but the phase that is predicted for a head is wrong, and its movement could not be followed.
    """
    if start.is_echo_sure and start.mapping.concomitance and fitted.echo != start.mapping.echo:
        raise NoSolution(
            f"The fit began with a {start.mapping.echo} echo and ended with a {fitted.echo} echo, so its fields cannot "
            "be trusted. Check the sequence's `echo`. If that is right, commission the helmet, and calibrate again."
        )


def _measure(fit: Fit, distortion_is_free: bool) -> tuple[float, float, float, float]:
    """The concomitance during the readout and its error; then the same during encoding."""
    kinds = [ConcomitantFields, GradientEchoFields, *[Distortion] * distortion_is_free]
    tested = [effect for effect in fit.effects if type(effect) in kinds]
    kept = {effect: width for effect, width in fit.posterior.choice.items() if not isinstance(effect, Distortion)}
    posterior = fit.posterior.inference.given(kept | dict.fromkeys(tested, _WIDENING))
    values, covariance = posterior.of(*(effect for effect in tested if isinstance(effect, ConcomitantFields)))
    mix = np.array([[1, 1], [1, -1]])
    reading, encoding = mix @ values
    errors = np.hypot(
        np.sqrt(np.diag(mix @ covariance @ mix.T)), allowances.CONCOMITANCE_PER_METRE * fit.model.detail.read
    )
    return float(reading), float(errors[0]), float(encoding), float(errors[1])
