"""Sorting a file's acquisitions into imaging lines, noise shots and navigators, by their headers alone."""

from dataclasses import dataclass, replace

import numpy as np

from ulfd.errors import InputError
from ulfd.formats.mrd.header import Header
from ulfd.limits import MAX_CHANNELS, MAX_ECHOES, MAX_MATRIX, MAX_PREPARATIONS


def _flags(*numbers: int) -> int:
    """The bit mask of these flags, which ISMRMRD numbers from 1."""
    return sum(1 << (number - 1) for number in numbers)


NOISE_FLAG, REVERSED_FLAG, NAVIGATOR_FLAG = _flags(19), _flags(22), _flags(23)
# Reference lines fill the centre of an accelerated scan. Those with the second flag are imaging lines as well.
_REFERENCE, REFERENCE_AND_IMAGING_FLAG = _flags(20), _flags(21)
# Navigators, phase correction, feedback, dummy scans, coil correction and phase stabilisation.
_NOT_IMAGING = _flags(23, 24, 26, 27, 28, 29, 30, 31)
_COMPRESSED = _flags(53, 54, 55, 56)


@dataclass(frozen=True)
class Selection:
    """The acquisitions that ulfd uses, by their indices in the file.

    encoding:    the number of the header's <encoding> that the lines belong to
    channels:    the number of channels that all of these acquisitions have
    noise:       the noise shots
    navigators:  the first echo of each navigator
    references:  the lines that are flagged as only for the calibration of parallel imaging
    slices:      the imaging lines of each slice; a volume counts as one slice
    notes:       warnings about the file, to which later steps of reading add theirs
    """

    encoding: int
    channels: int
    noise: np.ndarray
    navigators: np.ndarray
    references: np.ndarray
    slices: list[np.ndarray]
    notes: list[str]


def select(heads: np.ndarray) -> Selection:
    """Sort the acquisitions by their flags and counters. Raises `InputError` unless they make one usable scan."""

    def flagged(flags: int) -> np.ndarray:
        return np.asarray(heads["flags"] & np.uint64(flags) > 0)

    is_noise = flagged(NOISE_FLAG)
    is_reference = flagged(_REFERENCE) & ~flagged(REFERENCE_AND_IMAGING_FLAG)
    is_line = ~is_noise & ~flagged(_NOT_IMAGING) & ~is_reference
    if not is_line.any():
        raise InputError(f"has no imaging lines among its {len(heads)} acquisitions. Check their flags and the export.")
    encoding, notes = int(heads["encoding_space_ref"][is_line].min()), []
    if others := int(np.sum(is_line & (heads["encoding_space_ref"] != encoding))):
        notes.append(f"has {others} lines of another <encoding>, which are not used.")
    is_line &= heads["encoding_space_ref"] == encoding
    if np.any(flagged(_COMPRESSED) & is_line):
        raise InputError("has acquisitions that are flagged as compressed. Export it without compression.")

    counts = np.unique(heads["active_channels"][is_line]).tolist()
    if len(counts) > 1 or not 0 < counts[0] <= MAX_CHANNELS:
        shown = " and ".join(map(str, counts[:3]))
        raise InputError(
            f"has lines with {shown} active_channels. Each must hold the same 1 to {MAX_CHANNELS} channels."
        )
    fits, contrasts = heads["active_channels"] == counts[0], heads["idx"]["contrast"]
    if unfit := int(np.sum(is_noise & ~fits)):
        notes.append(f"has {unfit} noise shots with other channels than its lines, which are not used.")
    for key, most in (("contrast", MAX_ECHOES), ("phase", 1), ("set", MAX_PREPARATIONS)):
        if (count := len(np.unique(heads["idx"][key][is_line]))) > most:
            allowed = f"at most {most}" if most > 1 else "one"
            raise InputError(f"holds {count} values of idx.{key}. Export {allowed} of them a file.")
    numbers = heads["idx"]["slice"]
    # One slice over the limit is enough for the file to be refused.
    slices = [np.flatnonzero(is_line & (numbers == number)) for number in np.unique(numbers[is_line])[: MAX_MATRIX + 1]]
    is_navigator = flagged(NAVIGATOR_FLAG) & ~is_noise & fits
    is_navigator &= contrasts == contrasts[is_navigator].min(initial=2**16 - 1)
    is_reference &= ~flagged(NOISE_FLAG | _NOT_IMAGING | _COMPRESSED) & fits & (heads["encoding_space_ref"] == encoding)
    noise, navigators, references = map(np.flatnonzero, (is_noise & fits, is_navigator, is_reference))
    return Selection(encoding, counts[0], noise, navigators, references, slices, notes)


def with_reference_lines(chosen: Selection, heads: np.ndarray, header: Header, to_calibrate: bool) -> Selection:
    """Add the reference lines of an accelerated volume to its imaging lines, as far as the format allows.

    *Embedded* reference lines are taken by the imaging sequence itself, and fill the gaps in its centre. They are used
    like any other line. *Separate* ones may have another contrast, so they never enter an image. A calibration needs a
    full centre, and is then made from them alone.
    """
    lines, references = chosen.slices[0], chosen.references
    if len(chosen.slices) > 1 or not len(references):
        return chosen
    imaged, referred = ({*map(tuple, steps_of(heads[each]).tolist())} for each in (lines, references))
    if referred <= imaged:
        return chosen
    kinds = [{*heads["idx"][each][["contrast", "set", "phase", "slice"]].tolist()} for each in (lines, references)]
    if not header.has_separate_references and not referred & imaged and kinds[0] == kinds[1]:
        return replace(chosen, slices=[np.union1d(lines, references)])
    if to_calibrate:
        both = lines[heads["flags"][lines] & np.uint64(REFERENCE_AND_IMAGING_FLAG) > 0]
        return replace(chosen, slices=[np.union1d(both, references) if kinds[0] == kinds[1] else references])
    return chosen


def line_counters(heads: np.ndarray) -> np.ndarray:
    """The counters (N, 3) that the repeats of a line share: step 1, step 2, and the set, which is its preparation."""
    return np.column_stack([steps_of(heads), heads["idx"]["set"]])


def steps_of(heads: np.ndarray) -> np.ndarray:
    """The counters (N, 2) of step 1 and step 2, read as signed numbers because some writers count from −n."""
    return np.column_stack([heads["idx"][f"kspace_encode_step_{axis}"] for axis in (1, 2)]).astype(np.int16).astype(int)
