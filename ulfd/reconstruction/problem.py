"""Matching a subject's scan with the scanner that a calibration describes."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ulfd.calibration.channels import unusable_channels
from ulfd.calibration.result import Calibration
from ulfd.calibration.transfer import for_scan
from ulfd.errors import InputError
from ulfd.fit.problem import Problem
from ulfd.model.encoding import Encoding
from ulfd.signal.scan import Scan


def subject_problem(
    scan: Scan, calibration: Calibration, leave_out: tuple[str, ...], gains: Mapping[str, complex], source: str
) -> tuple[Problem, Encoding]:
    """The scan's working channels with their noise, and the calibrated scanner under the scan's own sequence.

    The channels `leave_out` are dropped too. `gains` are the factors by which channels have changed since the
    calibration. Of several preparations, only the main one is kept.
    """
    whole, encoding = whole_problem(scan, calibration, leave_out, gains, source)
    return with_lines(whole, whole.scan.lines_of(whole.scan.main_preparation)), encoding


def with_lines(whole: Problem, lines: np.ndarray) -> Problem:
    """The problem with only the `lines` of these indices, which all have one preparation."""
    scan, variances = whole.scan, whole.noise.shot_variances
    if scan.sets is None:
        return whole
    variances = None if variances is None else variances[np.isin(scan.shot_lines, lines)]
    own = scan.take_lines(lines).with_sets(scan.sets[lines])
    return replace(whole, scan=own, noise=replace(whole.noise, shot_variances=variances))


def whole_problem(
    scan: Scan, calibration: Calibration, leave_out: tuple[str, ...], gains: Mapping[str, complex], source: str
) -> tuple[Problem, Encoding]:
    """The same as `subject_problem` with the lines of all preparations, which show the room's interference together."""
    scan, encoding = matched_scanner(scan, calibration, leave_out, gains, source)
    return Problem.of(scan, encoding.array), encoding


def matched_scanner(
    scan: Scan, calibration: Calibration, leave_out: tuple[str, ...], gains: Mapping[str, complex], source: str
) -> tuple[Scan, Encoding]:
    """The scan's working channels, and the encoding of just those. The arguments are as in `subject_problem`."""
    calibration, judged = for_scan(calibration, scan, source), scan
    # The shots that locate a head may be navigators alone.
    if scan.navigators and not len(scan.steps):
        judged = replace(scan, lines=scan.navigators.shots, steps=np.zeros((len(scan.navigators.shots), 2), int))
    solution, faults = calibration.trusted(), [*calibration.channel_faults, *unusable_channels(judged)]
    if len({fault.channel for fault in faults}) >= len(scan.channels):
        raise InputError(f"{source} has no working channel. Check the readout, and that the file is whole.")
    helmet = calibration.corrected_array().without([*leave_out, *(fault.channel for fault in faults)])
    used, array = helmet.match(scan.channels, source)
    scan, stated, changes = scan.take_channels(used), scan.sequence, [gains.get(name, 1) for name in array.names]
    encoding = Encoding(solution.scanner).with_scanner(array=array, gains=np.array(changes))
    if encoding.mapping.model == "physical" and stated.encoding_time and stated.dwell:
        ratio = stated.dwell * scan.matrix[0] / stated.encoding_time
        encoding = encoding.with_fields(duration_ratio=np.copysign(ratio, encoding.fields.duration_ratio))
    return scan, encoding
