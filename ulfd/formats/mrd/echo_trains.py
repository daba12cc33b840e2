"""Echo trains whose headers are wrong in a common way, which the samples themselves can show.

ISMRMRD numbers the echoes of a shot by `idx.contrast`, flags those that were read backwards, and gives their times in
milliseconds. A writer that overlooks one of these rules makes a file that looks sound and gives a wrong image.
"""

from dataclasses import replace

import numpy as np

from ulfd.errors import InputError
from ulfd.formats.mrd.container import Container
from ulfd.formats.mrd.header import Header
from ulfd.formats.mrd.selection import NAVIGATOR_FLAG, REVERSED_FLAG, Selection, steps_of
from ulfd.formats.mrd.shots import by_echo
from ulfd.limits import MAX_ECHOES

_COUNTERS = ("kspace_encode_step_1", "kspace_encode_step_2", "slice", "set", "average", "repetition")
# The samples are compared on this many lines, nearest to the centre of k-space, where the signal is strongest.
_LINES = 24
# A difference counts if it is this many times its standard error over those lines.
_CLEAR = 6.0
# Repeats of a line are equally strong. Echoes are not, and the last has less than this share of the first's power.
_DECAYED = 0.85
# In seconds: no second echo comes sooner than the first figure, if the readout's length is not stated, and no signal
# outlasts the second.
_SOONEST, _LATEST = 0.5e-3, 30.0


def with_mended_echoes(container: Container, header: Header, chosen: Selection, notes: list[str]) -> Container:
    """The file with its echoes numbered and their reversals flagged, where the writer has left that out."""
    container = replace(container, heads=container.heads.copy())
    lines = np.sort(np.concatenate(chosen.slices))
    if len(np.unique(container.heads["idx"]["contrast"][lines])) == 1:
        _number(container, header, lines, notes)
    echoes = by_echo(container.heads, chosen.slices[len(chosen.slices) // 2])
    for contrast in container.heads["idx"]["contrast"][echoes[1:, 0]][_are_mirrored(container, echoes)].tolist():
        container.heads["flags"][lines[container.heads["idx"]["contrast"][lines] == contrast]] ^= np.uint64(
            REVERSED_FLAG
        )
        notes.append(
            f"has an echo (idx.contrast = {contrast}) that is the mirror image of the first, so it is turned round. "
            "Set the flag ACQ_IS_REVERSE on just the echoes that are read backwards."
        )
    return container


def _number(container: Container, header: Header, lines: np.ndarray, notes: list[str]) -> None:
    """Number the acquisitions that share all their counters as the echoes of a train, if that is what they are."""
    heads = container.heads
    counters = np.column_stack([heads["idx"][name][lines] for name in _COUNTERS])
    _, owners, counts = np.unique(counters, axis=0, return_inverse=True, return_counts=True)
    if counts.max() == 1:
        return
    order, length = lines[np.argsort(owners.ravel(), kind="stable")], len(header.echo_times)
    if length < 2:
        length = int(counts[0])
        if np.any(counts != length) or length > MAX_ECHOES or not _decays(container, order.reshape(-1, length).T):
            return
    elif np.any(counts % length) or length > MAX_ECHOES:
        raise InputError(
            f"gives {length} echo times and repeats its lines, but all have one idx.contrast, and they do not come in "
            f"sets of {length}. Number the echoes in idx.contrast, and the repeats in idx.average."
        )
    heads["idx"]["contrast"][order] = np.arange(len(order)) % length
    navigators = np.flatnonzero(heads["flags"] & np.uint64(NAVIGATOR_FLAG))
    if not any(len(run) % length for run in np.split(navigators, np.flatnonzero(np.diff(navigators) > 1) + 1)):
        heads["idx"]["contrast"][navigators] = np.arange(len(navigators)) % length
    notes.append(
        f"has {length} acquisitions of each line with the same counters. They are taken as {length} echoes, in the "
        "file's order. Number the echoes in idx.contrast."
    )


def _central(container: Container, echoes: np.ndarray) -> np.ndarray | None:
    """The samples (echoes, lines, C, N) of the central lines of a table of `echoes`, or None if their sizes differ."""
    steps = steps_of(container.heads[echoes[0]])
    nearest = np.sort(np.argsort(np.linalg.norm(steps - np.median(steps, axis=0), axis=1), kind="stable")[:_LINES])
    samples = list(container.samples(echoes[:, nearest].T.ravel()))
    if len(nearest) < 4 or len({each.shape for each in samples}) > 1:
        return None
    finite = np.nan_to_num(np.array(samples, complex), posinf=0, neginf=0)
    return finite.reshape(len(nearest), len(echoes), *finite.shape[1:]).swapaxes(0, 1)


def _is_clearly_positive(values: np.ndarray) -> np.ndarray:
    return np.asarray(values.mean(axis=-1) > _CLEAR * values.std(axis=-1) / np.sqrt(values.shape[-1] - 1))


def _decays(container: Container, echoes: np.ndarray) -> bool:
    if (samples := _central(container, echoes[[0, -1]])) is None:
        return False
    first, last = np.sum(np.abs(samples) ** 2, axis=(2, 3))
    return bool(last.sum() < _DECAYED * first.sum() and _is_clearly_positive(np.sign(first - last)))


def _are_mirrored(container: Container, echoes: np.ndarray) -> np.ndarray:
    """Whether each later echo agrees better with the first when it is read backwards.

    At each place along the readout the channels see a pattern of their own, which is the same in every echo.
    """
    if len(echoes) == 1 or (samples := _central(container, echoes)) is None or not samples.any():
        return np.zeros(len(echoes) - 1, bool)
    # Whitening keeps interference, or one loud channel, from making the patterns of all places alike.
    samples /= np.sqrt(np.mean(np.abs(samples) ** 2, axis=(0, 1, 3), keepdims=True)) + 1e-300
    columns = samples.transpose(2, 0, 1, 3).reshape(samples.shape[2], -1)
    variances, axes = np.linalg.eigh(columns @ columns.conj().T)
    samples = (axes / np.sqrt(np.abs(variances) + 1e-3 * variances.mean())).conj().T @ samples

    def patterns(shots: np.ndarray) -> np.ndarray:
        places = np.fft.fft(shots)
        return np.asarray(places / (np.linalg.norm(places, axis=-2, keepdims=True) + 1e-300))

    first = patterns(samples[0]).conj()
    as_given, backwards = (
        np.sum(np.abs(np.sum(first * patterns(later), axis=-2)) ** 2, axis=-1)
        for later in (samples[1:], samples[1:, ..., ::-1])
    )
    # With one channel the two are equal but for rounding.
    return _is_clearly_positive(backwards - 1.01 * as_given)


def echo_delays(header: Header, heads: np.ndarray, echoes: np.ndarray, notes: list[str]) -> tuple[float, ...] | None:
    """The seconds from the first echo to each, or None unless the header gives several different echo times."""
    contrasts = heads["idx"]["contrast"][echoes[:, 0]].tolist()
    if len(echoes) == 1 or max(contrasts) >= len(header.echo_times):
        return None
    times = np.take(header.echo_times, contrasts)
    if len(set(times)) == 1:
        return None
    head, second = heads[echoes[0, 0]], np.unique(times)[1]
    # An echo cannot come before a good part of its own readout has passed.
    readout = 1e-6 * float(head["sample_time_us"]) * int(head["number_of_samples"])
    soonest = readout / 4 if 0 < readout < 1 else _SOONEST
    stated = f"gives echo times of up to {times.max() * 1e3:.4g} in <TE>, which cannot be milliseconds as ISMRMRD asks."
    if second < soonest <= 1e3 * second and 1e3 * times.max() < _LATEST:
        notes.append(f"{stated} They are taken as seconds.")
        times = 1e3 * times
    elif second < soonest or times.max() > _LATEST:
        notes.append(f"{stated} They are not used, so there is no T2 map. Correct them.")
        return None
    return tuple((times - times[0]).tolist())
