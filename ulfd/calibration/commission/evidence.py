"""What one scan says of the helmet, with its own pose, fields and shots integrated out."""

from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from ulfd.calibration.calibrate import conclude
from ulfd.calibration.channels import ChannelFault
from ulfd.calibration.options import Options
from ulfd.calibration.screening import Screening
from ulfd.calibration.sphere_edge import MEAN_RADIUS, Edge, bulge_of_fit, measure_edge
from ulfd.calibration.stages import Stages
from ulfd.fit.effect import Effect
from ulfd.fit.effects.catalogue import PER_COIL, PER_SHOT
from ulfd.fit.effects.channels import Delays, Gains
from ulfd.fit.effects.harmonics import GradientNonlinearity
from ulfd.fit.effects.shots import Movement
from ulfd.fit.problem import NoSolution
from ulfd.fit.quadratic import Joint, Quadratic
from ulfd.fit.result import Fit
from ulfd.fit.scatters import ABSENT
from ulfd.sensors.array import KnownGradients, SensorArray
from ulfd.signal.scan import Scan

# How well a phantom's radius is taken to be known, in metres.
_RADIUS_ERROR = 0.05e-3


@dataclass(frozen=True)
class SphereSize:
    """By which share a sphere of known radius comes out too large in one scan. That depends on the helmet.

    Wider coils or more crosstalk, for example, blur the profiles as a greater distance would, and so change the image's
    size. The share must therefore be taken for just the helmet that is written in the end.

    excess:   the share for the given helmet
    slopes:   its derivatives by the values of each of the helmet's effects
    variance: its variance for any one helmet
    """

    excess: float
    slopes: dict[type[Effect], np.ndarray]
    variance: float


@dataclass(frozen=True)
class HelmetEvidence:
    """What one scan says of the helmet.

    array:     the channels that it could use, and `faults` the ones that it could not
    quadratic: the curvature of the log-likelihood in the helmet's effects alone, and `score` its gradient
    gradients: the gradient coils' nonlinearity, if the scan shows it
    sphere:    the size that the phantom comes out at, if its radius is known
    outline:   (N, 3), points around the phantom, in metres
    pulls:     for each of the helmet's effects, how far (3 N, size) a unit of each value moves the image there
    """

    array: SensorArray
    faults: tuple[ChannelFault, ...]
    quadratic: Quadratic
    score: np.ndarray
    gradients: KnownGradients | None
    sphere: SphereSize | None
    outline: np.ndarray
    pulls: dict[type[Effect], np.ndarray]
    shots: int
    snr: float


def helmet_evidence(
    scan: Scan, array: SensorArray, sphere_radius: float | None, source: str, with_delays: bool
) -> HelmetEvidence:
    """Fit one scan, with every flaw of the helmet free. It raises `NoSolution` if the scan cannot be trusted.

    The channels' delays count among those flaws only `with_delays`.
    """
    options, screening = Options(sphere_radius=sphere_radius, tolerance=np.inf), Screening(scan, array, source)
    with threadpool_limits(1, "blas"), np.errstate(all="ignore"):
        fit, comparison = Stages(screening, options, (*PER_COIL, *PER_SHOT, Movement, *[Delays] * with_delays)).run()
        solution, reasons, _ = conclude(fit, comparison, options)
        # What is left in the scan would be written into the helmet for good.
        if reasons := reasons or [cause.sentence for cause in solution.causes if not cause.corrected]:
            raise NoSolution(*reasons)
        edge = measure_edge(fit, sphere_radius) if sphere_radius else None
    helmet = [effect for effect in fit.effects if effect.changes_coils or isinstance(effect, Gains)]
    helmet = [effect for effect in helmet if with_delays or not isinstance(effect, Delays)]
    widths = (
        dict.fromkeys(fit.effects, ABSENT) | fit.posterior.choice | fit.scatters.widths | dict.fromkeys(helmet, 1.0)
    )
    joint = Joint(fit.scatters.quadratic, widths)
    marginal, tangents = joint.marginal(*helmet), fit.tangents(solution.region)
    pulls, _ = joint.regression(_by_all_values(fit, tangents.reshape(-1, tangents.shape[2])), helmet)
    return HelmetEvidence(
        array=fit.problem.array,
        faults=tuple(screening.faults),
        quadratic=marginal.quadratic,
        score=marginal.rows @ fit.score,
        gradients=_gradients(fit),
        sphere=_sphere_size(edge, fit, joint, helmet) if edge else None,
        outline=fit.encoding.mapping.to_array(solution.region),
        pulls=_by_kind(pulls, helmet),
        shots=int(scan.averages.sum()),
        snr=solution.snr,
    )


def _by_all_values(fit: Fit, slopes: np.ndarray) -> np.ndarray:
    """Extend `slopes` by the posterior's values to all values. Scatters move the image only through other effects."""
    whole = np.zeros((*slopes.shape[:-1], len(fit.score)))
    whole[..., fit.scatters.quadratic.index(*fit.posterior.inference.quadratic.effects)] = slopes
    return whole


def _by_kind(slopes: np.ndarray, helmet: list[Effect]) -> dict[type[Effect], np.ndarray]:
    ends = np.cumsum([effect.size for effect in helmet])
    return dict(zip(map(type, helmet), np.split(slopes, ends[:-1], axis=-1), strict=True))


def _sphere_size(edge: Edge, fit: Fit, joint: Joint, helmet: list[Effect]) -> SphereSize:
    excess, by_value = (MEAN_RADIUS @ each / edge.radius for each in bulge_of_fit(edge, fit))
    fitted = np.concatenate([fit.estimate.of(effect) for effect in fit.effects])
    weights, as_given = _by_all_values(fit, by_value), np.zeros(sum(effect.size for effect in helmet))
    excess += weights @ (joint.completed(fit.score, helmet, as_given) - fitted)
    slopes, variance = joint.regression(weights, helmet)
    variance += (MEAN_RADIUS @ edge.covariance @ MEAN_RADIUS + _RADIUS_ERROR**2) / edge.radius**2
    return SphereSize(float(excess), _by_kind(slopes, helmet), float(variance))


def _gradients(fit: Fit) -> KnownGradients | None:
    effect, frame = fit.effect(GradientNonlinearity), fit.encoding.scanner.frame
    if not (isinstance(effect, GradientNonlinearity) and fit.encoding.mapping.model == "physical"):
        return None
    evidence = fit.evidence(GradientNonlinearity)
    tensor = effect.tensor(fit.estimate.values.get(effect.name, evidence.values))
    return KnownGradients(frame[2], frame.T @ tensor @ frame, float(np.sqrt(np.diag(evidence.covariance).mean())))
