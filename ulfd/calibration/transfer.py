"""Carrying a calibration over to another matrix and field of view of the same scanner."""

from dataclasses import replace

import numpy as np

from ulfd.calibration.result import Calibration
from ulfd.calibration.uncertainty import filled_region
from ulfd.calibration.verdict import millimetres
from ulfd.errors import InputError
from ulfd.model.polynomial import PolynomialMapping
from ulfd.model.scanner import Scanner
from ulfd.model.stray_fields import Chirp, ReadLag, WallField
from ulfd.signal.scan import Scan, Shape
from ulfd.signal.sequence import StatedSequence

# Only these say what the scanner does, rather than what it did to one image.
TRANSFERABLE = ("physical", "affine")
# This much changes the bending of the reference phantom by under 0.1 mm.
_SAME_CONCOMITANCE = 0.002


def holds_eddy_field(
    calibration: Calibration, matrix: Shape, voxel_size: tuple[float, float, float] | None, sequence: StatedSequence
) -> bool:
    """Whether the calibration says how far the walls' eddy field shifts the first echo of a scan with this layout.

    It does if there is no such field, or if the readout is its own. Another readout has its echo at another time after
    the polarising pulse, or turns the same field into another shift. A preparation with fields of its own, or with an
    evolution time, leaves another eddy field.
    """
    if not (calibration.solution and has_eddy_field(calibration.solution.scanner)):
        return True
    if sequence.has_own_switching:
        return False
    made, size = calibration.sequence, calibration.nominal_voxel_size
    pairs = [(matrix[0], calibration.matrix[0]), (voxel_size and voxel_size[0], size and size[0])]
    pairs += [(sequence.dwell, made.dwell), (sequence.encoding_time, made.encoding_time)]
    return all(np.isclose(new, old, 1e-4, 0) for new, old in pairs if new and old)


def has_eddy_field(scanner: Scanner) -> bool:
    """Whether the walls' eddy field is among this scanner's fields."""
    return any(isinstance(stray, WallField | Chirp) for stray in scanner.fields.stray_fields)


def for_scan(calibration: Calibration, scan: Scan, source: str) -> Calibration:
    """The calibration as it would be under this scan's sequence. If that is its own, it is returned unchanged.

    It raises `InputError` if the calibration cannot be carried over.
    """
    solution = calibration.trusted()
    old, sizes = solution.mapping, (calibration.nominal_voxel_size, scan.voxel_size)
    is_concomitant, echo = bool(solution.scanner.fields.concomitance), solution.scanner.fields.echo
    if is_concomitant and scan.sequence.echo not in (None, echo):
        raise InputError(
            f"{source} is a {scan.sequence.echo} echo, but the calibration is for a {echo} echo. "
            "Calibrate with this sequence."
        )
    scales = np.divide(sizes[1], sizes[0]) if sizes[0] and sizes[1] else None
    is_same_image = scan.matrix == calibration.matrix and (scales is None or np.allclose(scales, 1, 1e-4, 0))
    made, given = calibration.sequence.concomitance, scan.sequence.concomitance
    if is_same_image and not (is_concomitant and made and given and abs(made - given) > _SAME_CONCOMITANCE):
        return calibration
    if min(scan.matrix) == 1 or not (is_same_image or (scales is not None and old.model in TRANSFERABLE)):
        raise InputError(_refusal(calibration, scan, source))
    scanner = _rescaled(calibration, scan, np.ones(3) if scales is None else scales)
    new, q = scanner.mapping, filled_region(solution.region)
    before, after = (t.reshape(3 * len(q), -1) for t in (old.tangents(q), new.tangents(new.to_voxel(old.to_array(q)))))
    transfer = np.linalg.lstsq(after, before, rcond=None)[0]
    region, covariance = new.to_voxel(old.to_array(solution.region)), transfer @ solution.covariance @ transfer.T
    solution = replace(solution, scanner=scanner, region=region, covariance=covariance)
    return replace(
        calibration, matrix=scan.matrix, nominal_voxel_size=scan.voxel_size, sequence=scan.sequence, solution=solution
    )


def _rescaled(calibration: Calibration, scan: Scan, scales: np.ndarray) -> Scanner:
    """The gradient coils keep their directions, gains and harmonics, and B0 its unevenness."""
    scanner, made, given = calibration.trusted().scanner, calibration.sequence, scan.sequence
    old = scanner.fields
    wider = scales[0] * scan.matrix[0] / calibration.matrix[0]
    # The read gradient over B0, beside the calibration's. Where that is not stated, it is taken to be the same.
    stronger = given.concomitance / made.concomitance / wider if given.concomitance and made.concomitance else 1.0
    longer = scan.matrix[0] / calibration.matrix[0] * (given.dwell / made.dwell if given.dwell and made.dwell else 1)
    # A lag is stated over the readout's duration. Left out, it blurs the image a little but does not move it.
    strays = [stray for stray in old.stray_fields if np.isclose(longer, 1, 0.1) or not isinstance(stray, ReadLag)]
    new = replace(
        old,
        matrix=scan.matrix,
        voxel_axes=old.voxel_axes * scales,
        concomitance=old.concomitance * stronger * wider,
        harmonics=old.harmonics / np.array([[stronger], [1], [1], [1]]),
        stray_fields=tuple(replace(stray, strength=stray.strength / stronger) for stray in strays),
    )
    affine = PolynomialMapping.affine(new.voxel_axes, new.isocentre - new.voxel_axes @ scan.centre)
    return replace(scanner, matrix=scan.matrix, mapping=new if scanner.mapping is old else affine)


def _refusal(calibration: Calibration, scan: Scan, source: str) -> str:
    made, given = (
        "×".join(map(str, matrix)) + (f" voxels of {millimetres(size)}" if size else " voxels of unstated size")
        for matrix, size in ((calibration.matrix, calibration.nominal_voxel_size), (scan.matrix, scan.voxel_size))
    )
    return (
        f"{source} has {given}, but the calibration is for {made}. Only a physical or affine one serves other "
        f"three-dimensional sequences, and this is {calibration.model}. Calibrate with this sequence."
    )
