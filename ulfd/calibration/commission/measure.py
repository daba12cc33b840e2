"""Making one corrected helmet from one or more scans."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ulfd.calibration.channels import ChannelFault
from ulfd.calibration.commission.evidence import HelmetEvidence, helmet_evidence
from ulfd.calibration.commission.pooling import Pooled, pool
from ulfd.calibration.commission.start import starting_array
from ulfd.calibration.electronics.rough import has_unknown_gains
from ulfd.errors import InputError
from ulfd.fit.effects.channels import Crosstalk, Delays, Gains
from ulfd.fit.effects.coils import CoilHeight, CoilOffsets, CoilSize, CoilTilts, Imbalance
from ulfd.fit.evidence import CLEAR
from ulfd.fit.problem import NoSolution
from ulfd.limits import MAX_FITTED_CHIPS
from ulfd.sensors import whole_array
from ulfd.sensors.array import KnownGradients, Sensor, SensorArray, channel_key
from ulfd.sensors.coil_changes import coil_axes, enlarged, shifted, turned
from ulfd.sensors.crosstalk import SAME_PLACE
from ulfd.sensors.uncertainty import CoilUncertainty, Uncertainty
from ulfd.signal.scan import Scan

# The cosine above which two scans have the same B0, and so the helmet has not moved among the gradient coils.
_SAME_B0 = np.cos(np.radians(3))


class UnfitScan(NoSolution):
    """A scan cannot be used for commissioning. The first argument names it, and the others say why."""


@dataclass(frozen=True)
class Commissioning:
    """The result of measuring a helmet.

    given, helmet: the array before and after, with the same channels in the same order
    measured:      the names of the channels that the scans could measure, and `faults` those that were sick
    width:         the factor that was found on the coils' width
    delay_error:   the root-mean-square error of the channels' delays in seconds, or None if none were found
    rescaled:      the share by which a sphere of known radius enlarged the array, or None
    scans:         each scan's name, number of shots and SNR
    """

    given: SensorArray
    helmet: SensorArray
    measured: tuple[str, ...]
    faults: tuple[ChannelFault, ...]
    width: float
    delay_error: float | None
    rescaled: float | None
    scans: tuple[tuple[str, int, float], ...]
    notes: tuple[str, ...]


def commission(
    scans: Sequence[tuple[str, Scan]], array: SensorArray, sphere_radius: float | None = None
) -> Commissioning:
    """Measure the helmet from `scans`, which are pairs of a name and a scan.

    It raises `UnfitScan` rather than learn from a scan that cannot be trusted.
    """
    if len(scans) > 1:
        _check_independent(scans)
    dwell = min(scan.sequence.dwell or 0 for _, scan in scans)
    by_scan, faults = _evidence_by_scan(scans, array, sphere_radius, with_delays=dwell > 0)
    pooled, given = pool(by_scan, dwell), by_scan[0].array
    scale, scale_error, notes = _scale(pooled, by_scan)
    # The data cannot see where the array lies as a whole, so the given one decides.
    measured = whole_array.aligned(pooled.array, given, scale)
    own = [
        CoilUncertainty(*row)
        for row in np.transpose([pooled.errors(kind) for kind in (CoilOffsets, CoilTilts, Gains)]).tolist()
    ]
    measured = measured.with_sensors(replace(s, uncertainty=u) for s, u in zip(measured.sensors, own, strict=True))
    area = 1 + pooled.values(CoilSize)[0]
    helmet = replace(
        measured,
        name="helmet.yaml",
        ignored=array.ignored,
        uncertainty=_uncertainty(pooled, by_scan, scale_error),
        gradients=_gradients(by_scan),
    ).with_sensors(_corrected(sensor, array, given, measured, area) for sensor in array.sensors)
    if not helmet.delays.any():
        helmet = replace(helmet, phase_frequency=None)
    if has_unknown_gains(given) and len(given) < len(array):
        notes.append(
            "The electronics were raw, so the channels that were not measured cannot be used as they are. Exclude "
            "them, or commission again when they work."
        )
    return Commissioning(
        given=array,
        helmet=helmet,
        measured=given.names,
        faults=faults,
        width=float(np.sqrt(area)),
        delay_error=float(np.sqrt(np.mean(pooled.deviations(Delays) ** 2))) if pooled.has(Delays) else None,
        rescaled=scale if sphere_radius else None,
        scans=tuple((name, each.shots, each.snr) for (name, _), each in zip(scans, by_scan, strict=True)),
        notes=tuple(notes),
    )


def _check_independent(scans: Sequence[tuple[str, Scan]]) -> None:
    """Refuse two scans that share a shot, whatever their names, their scales or the order of their channels."""
    seen: dict[bytes, int] = {}
    for index, (name, scan) in enumerate(scans):
        power = np.nansum(np.abs(scan.lines).astype(float) ** 2, axis=1)
        power = power[np.isfinite(power).all(axis=1) & (power.min(axis=1) < power.max(axis=1))]
        # The noise makes the course of a shot's power its own, to far better than this rounding.
        for course in np.round(200 * np.log(power / power.max(axis=1, keepdims=True) + 1e-30)).astype(np.int16):
            if (first := seen.setdefault(course.tobytes(), index)) != index:
                raise InputError(
                    f"{scans[first][0]} and {name} hold the same shots, which would be trusted twice as much. "
                    "Name each scan once."
                )


def _evidence_by_scan(
    scans: Sequence[tuple[str, Scan]], array: SensorArray, radius: float | None, with_delays: bool
) -> tuple[list[HelmetEvidence], tuple[ChannelFault, ...]]:
    """All on the same channels in the same order: those that every scan has, and that none finds sick."""
    names = list(array.names)
    for source, scan in scans:
        if min(scan.matrix) == 1:
            raise InputError(f"{source} is two-dimensional. Commissioning needs three-dimensional scans.")
        present = array.match(scan.channels, source)[1].names
        names = [name for name in names if name in present]
    if not names:
        raise InputError("the scans have no channel in common. Give scans of one helmet.")
    if len(array.take(map(array.names.index, names)).chips[0]) > MAX_FITTED_CHIPS:
        raise InputError(f"at most {MAX_FITTED_CHIPS} coil positions can be measured at once. Use --exclude for some.")

    def on_channels(scan: Scan) -> Scan:
        keys = list(map(channel_key, scan.channels))
        return scan.take_channels([keys.index(channel_key(name)) for name in names])

    with _blamed_on(scans[0][0]):
        array, faults = starting_array(on_channels(scans[0][1]), array, scans[0][0])
    names = [name for name in names if name not in {fault.channel for fault in faults}]
    done: dict[int, HelmetEvidence] = {}
    while stale := [i for i in range(len(scans)) if i not in done or list(done[i].array.names) != names]:
        source, scan = scans[stale[0]]
        with _blamed_on(source):
            found = helmet_evidence(on_channels(scan), array, radius, source, with_delays)
        done[stale[0]], names = found, list(found.array.names)
        faults += found.faults
    return [done[i] for i in range(len(scans))], tuple(faults)


@contextmanager
def _blamed_on(source: str) -> Iterator[None]:
    try:
        yield
    except (NoSolution, np.linalg.LinAlgError) as failure:
        raise UnfitScan(source, *failure.args) from None


def _scale(pooled: Pooled, by_scan: list[HelmetEvidence]) -> tuple[float, float, list[str]]:
    """The share by which to enlarge the given array, its error, and notes."""
    if spheres := [each.sphere for each in by_scan if each.sphere]:
        excesses = [
            each.excess + sum(slopes @ pooled.values(kind) for kind, slopes in each.slopes.items() if pooled.has(kind))
            for each in spheres
        ]
        variances = np.array([each.variance for each in spheres])
        own = whole_array.closest_modes(by_scan[0].array, pooled.array)[6]
        return (
            float((1 + own) / (1 + np.average(excesses, weights=1 / variances)) - 1),
            float(variances.min() ** 0.5),
            [],
        )
    # Coils that all lie further out are nearly a larger helmet, which the result may not become.
    given, height = by_scan[0].array, pooled.evidence(CoilHeight)
    per_metre = abs(whole_array.modes_of_height(given)[6])
    square = special.expit(height.log_factor) * (height.values[0] ** 2 + height.covariance[0, 0])
    scattered = replace(given, uncertainty=replace(given.uncertainty, offset=pooled.scatter(CoilOffsets)))
    variance = whole_array.share_of_scatter(scattered)[6, 6] + given.uncertainty.scale**2 + square * per_metre**2
    note = (
        f"The coils seem to lie {height.values[0] * 1e3:.1f} mm further along their normals than stated, which would "
        "change the array's scale. Commission with --sphere-radius to set that."
    )
    return 0.0, float(np.sqrt(variance)), [note] if height.log_factor > CLEAR else []


def _passed_on(pooled: Pooled, scan: HelmetEvidence) -> tuple[float, float]:
    """The variances of the shift and of the turn that the helmet's remaining errors give to every later image.

    Commissioning leaves just those errors of the coils that look like a change of the image. They therefore move it
    further than independent errors of the same size would. A helmet cannot state a shear or a bend, so these count as
    the turn that moves the phantom's outline as far. A change of size is left out, as the scale has its own error.
    """
    count, modes = len(scan.outline), whole_array.mode_shifts(scan.array, scan.outline).reshape(-1, 7)
    unscaled = np.eye(3 * count) - np.outer(modes[:, 6], np.linalg.pinv(modes)[6])
    covariance = (unscaled @ pooled.covariance_of(scan.pulls) @ unscaled.T).reshape(count, 3, count, 3)
    whole, common = np.einsum("iaia->", covariance) / count, np.einsum("iaja->", covariance) / count**2
    return common / 3, (whole - common) / (2 * scan.outline.var(axis=0).sum())


def _uncertainty(pooled: Pooled, by_scan: list[HelmetEvidence], scale_error: float) -> Uncertainty:
    def rms(values: np.ndarray) -> float:
        return float(np.sqrt(np.mean(values**2)))

    # The frame is the given array's, and is known as well as that said it was.
    given = by_scan[0].array
    frame = np.diag(whole_array.share_of_scatter(given) + whole_array.stated_covariance(given))
    shift, turn = np.mean([_passed_on(pooled, scan) for scan in by_scan], axis=0)
    offset = rms(pooled.errors(CoilOffsets))
    return Uncertainty(
        offset=offset,
        tilt=rms(pooled.errors(CoilTilts)),
        gain=rms(pooled.errors(Gains)),
        imbalance=rms(pooled.deviations(Imbalance)) if pooled.has(Imbalance) else given.uncertainty.imbalance,
        width=rms(pooled.deviations(CoilSize)) / 2,
        height=offset / np.sqrt(len(given.chips[0])),
        crosstalk=rms(pooled.deviations(Crosstalk)) if pooled.has(Crosstalk) else given.uncertainty.crosstalk,
        shift=float(np.sqrt(frame[:3].mean() + shift)),
        turn=float(np.sqrt(frame[3:6].mean() + turn)),
        scale=scale_error,
    )


def _gradients(by_scan: list[HelmetEvidence]) -> KnownGradients | None:
    """From the last scan, and those in which the helmet lay as it did then."""
    if not (last := by_scan[-1].gradients):
        return None
    alike = [each.gradients for each in by_scan if each.gradients and abs(each.gradients.b0 @ last.b0) > _SAME_B0]
    weights = [known.uncertainty**-2 for known in alike]
    tensor = np.average([known.nonlinearity for known in alike], axis=0, weights=weights)
    # The scans share the errors that come from the helmet, so they do not add up to more than the best.
    return KnownGradients(last.b0, tensor, float(max(weights) ** -0.5))


def _corrected(sensor: Sensor, array: SensorArray, given: SensorArray, measured: SensorArray, area: float) -> Sensor:
    """A channel that was not measured goes with its chip, if that was, and stays as uncertain as it is.

    Its loops take the factor `area` if others of its kind did, so that it remains one of them.
    """
    if sensor.name in measured.names:
        return measured.sensors[measured.names.index(sensor.name)]
    stated = array.uncertainty
    sensor = replace(sensor, uncertainty=sensor.uncertainty or CoilUncertainty(stated.offset, stated.tilt, stated.gain))
    if any(other.coil == sensor.coil for other in measured.sensors):
        sensor = enlarged(sensor, area)
    distances = np.linalg.norm(given.positions - sensor.position, axis=1)
    if distances.min() > SAME_PLACE:
        return sensor
    before, after = given.sensors[int(distances.argmin())], measured.sensors[int(distances.argmin())]
    return shifted(turned(sensor, coil_axes(after).T @ coil_axes(before)), after.position - before.position)
