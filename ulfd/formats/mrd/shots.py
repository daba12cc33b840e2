"""Grouping a file's acquisitions into shots: their echoes, their repeats, their times, and the navigators."""

import numpy as np

from ulfd.errors import InputError
from ulfd.formats.mrd.container import Container
from ulfd.formats.mrd.header import Header
from ulfd.formats.mrd.readout import Readout
from ulfd.formats.mrd.selection import line_counters
from ulfd.limits import MAX_KSPACE_BYTES
from ulfd.signal.averaging import LineAverager
from ulfd.signal.scan import Navigators

# A file with more navigators than this has them thinned out evenly.
_MOST_NAVIGATORS = 4096


def by_echo(heads: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """Arrange the acquisitions at `indices` in a table of shape (echoes, shots).

    ISMRMRD numbers the echoes as contrasts. The first row has the first echo in the file's order, and each column has
    the echoes of one line.
    """
    contrasts = heads["idx"]["contrast"][indices]
    first, *others = (indices[contrasts == contrast] for contrast in np.unique(contrasts))
    order, rows = np.lexsort(line_counters(heads[first]).T), [first]
    for other in others:
        other = other[np.lexsort(line_counters(heads[other]).T)]
        if not np.array_equal(line_counters(heads[other]), line_counters(heads[first[order]])):
            raise InputError("has values of idx.contrast whose lines differ. Export one of them a file.")
        rows.append(other[np.argsort(order)])
    return np.array(rows)


def lines_of(
    container: Container, readout: Readout, echoes: np.ndarray, shot_by_shot: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Read the acquisitions in the table `echoes`, and average the repeats of each line unless `shot_by_shot`.

    Returns the L lines (echoes, L, channels, read), their `line_counters` (L, 3), the number of shots in each (L,),
    and the line of each shot in the order of time.
    """
    counters = line_counters(container.heads[echoes[0]])
    channels = int(container.heads["active_channels"][echoes[0, 0]])
    count = len(counters) if shot_by_shot else len(np.unique(counters, axis=0))
    if 8 * count * len(echoes) * channels * readout.axis.size > MAX_KSPACE_BYTES:
        raise InputError(f"has {count} lines, which are over the limit of {MAX_KSPACE_BYTES >> 30} GB of k-space.")
    keys = [(shot, 0) for shot in range(count)] if shot_by_shot else list(map(tuple, counters.tolist()))
    averager = LineAverager(count, (len(echoes) * channels, readout.axis.size))
    for key, indices, *train in zip(keys, echoes.T.tolist(), *map(container.samples, echoes), strict=True):
        averager.add(key, np.concatenate(list(map(readout.line, indices, train))))
    lines, merged, averages, order = averager.result()
    by_contrast = lines.reshape(count, len(echoes), channels, -1).swapaxes(0, 1)
    return np.ascontiguousarray(by_contrast), counters if shot_by_shot else merged, averages, order


def navigators_of(container: Container, indices: np.ndarray, lines: np.ndarray, notes: list[str]) -> Navigators | None:
    """The navigators at `indices`, each with its place among the acquisitions `lines`, or None if none is usable.

    A navigator shows a movement by how it differs from the first, so only those of one preparation can be used.
    """
    indices = of_one_preparation(container, indices, notes, "navigators")
    indices = indices[:: len(indices) // _MOST_NAVIGATORS + 1]
    shots = list(container.samples(indices))
    if len({shot.shape for shot in shots}) > 1 or (shots and not shots[0].size):
        notes.append("has navigators that are empty or differ in length, which are not used.")
        return None
    return Navigators(np.array(shots), np.searchsorted(lines, indices)) if shots else None


def of_one_preparation(container: Container, indices: np.ndarray, notes: list[str], kind: str) -> np.ndarray:
    """Those acquisitions at `indices` that belong to the set with the most of them; or of like sets, to the strongest.

    If any are left out, a note says so, and calls them by their `kind`.
    """
    sets = container.heads["idx"]["set"][indices]
    numbers, firsts, counts = np.unique(sets, return_index=True, return_counts=True)
    if len(numbers) < 2:
        return indices
    sizes = [np.nan_to_num(np.abs(shot), posinf=0).sum(dtype=float) for shot in container.samples(indices[firsts])]
    chosen = numbers[np.argmax(np.where(counts >= counts.max() - 1, sizes, -1))]
    notes.append(
        f"has {kind} with {len(numbers)} values of idx.set. Only those of set {chosen} are used, since the others may "
        "have another contrast. Take them all with one preparation."
    )
    return indices[sets == chosen]


def times_of(heads: np.ndarray, is_ours: bool) -> np.ndarray | None:
    """The seconds from the first of these acquisitions to each, or None if they are not known.

    The format leaves the unit of time stamps to the writer, so only ulfd's own, in milliseconds, can be used.
    """
    stamps = heads["acquisition_time_stamp"].astype(float)
    return 1e-3 * (stamps - stamps[0]) if is_ours and np.ptp(stamps) and np.all(np.diff(stamps) >= 0) else None


def period_of(header: Header, heads: np.ndarray) -> tuple[float, float] | None:
    """The Unix times of the scan's first and last shot, or None if the header does not say when it started."""
    if header.started is None:
        return None
    return header.started, header.started + 1e-3 * float(heads["acquisition_time_stamp"].max())
