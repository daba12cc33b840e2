"""A Cartesian scan in k-space.

A *shot* is one polarising pulse with the echo that follows it. It measures one *line* of k-space, along the readout.
The two phase-encoding *steps* say which line that is. A scan may take its lines under several *preparations*, which
magnetise the tissues differently. Each gives an image of its own, so their lines are never averaged together.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ulfd.signal.averaging import Whiten, average_lines
from ulfd.signal.sequence import StatedSequence

Shape = tuple[int, int, int]

# With more gaps than this share of its lines, a scan is undersampled rather than short of a few.
_FEW_GAPS = 0.1
# An accelerated scan has every line within this many cycles of the centre.
_FULL_CENTRE = 3
# A preparation can stand for the whole scan only if it has this share of the lines that the fullest one has.
_NEARLY_ALL = 0.9


@dataclass(frozen=True)
class Navigators:
    """The `shots` (N, C, read) that were taken with the gradients off.

    `places` (N,) says how many of the scan's lines had been taken before each of them.
    """

    shots: np.ndarray
    places: np.ndarray


@dataclass(frozen=True)
class ReferenceUse:
    """What reference sensors have done for a scan.

    `used` of them have `removed` this share of a typical channel's noise power. The `unused` ones recorded no numbers,
    or saw the object itself.
    """

    used: int
    removed: float
    unused: tuple[str, ...] = ()


@dataclass(frozen=True)
class ReadoutFacts:
    """What the readout has said or shown of itself, beyond its samples.

    in_webers:  whether the samples are fluxes in webers, rather than on an arbitrary scale
    references: the names of the channels that are reference sensors
    transient:  the slow flux that the polarising pulse leaves at the start of a record, as the channels' rms
    """

    in_webers: bool = False
    references: tuple[str, ...] = ()
    transient: float | None = None


@dataclass(frozen=True)
class Scan:
    """The lines that were acquired, each the mean of its averages. k = 0 is at index `n // 2`.

    lines:      (L, C, read), complex
    steps:      (L, 2), each line's index along step 1 and step 2
    averages:   (L,), the shots that went into each line
    order:      (shots,), the line of each shot in the order of time; by default that of `lines`
    voxel_size: nominal, in metres, if known
    noise:      (C, samples) from shots without signal, on the scale of a single shot
    flagged:    channels that the acquisition found "saturated" or "unstable"
    echo_width: the read samples around k = 0 that were all measured, if fewer than the matrix has
    unit:       what 1.0 in `lines` and `noise` is in the source's units
    sequence:   the field strength and timing, as far as the source states them
    warnings:   why the daemon that took it doubts it
    later:      (echoes − 1, L, C, read), the lines' further echoes
    delays:     the seconds from the first echo to each, if known
    period:     the Unix times of its first and last shot, if known
    offsets:    (L,), the error of the Larmor frequency that each line has been corrected for, in hertz, if known
    readout:    what is known of the readout; `references` says what its reference sensors have removed, if it has any
    sets:       (L,), the number of each line's preparation; None if all the lines have the same one

    In a scan that is *shot by shot*, each line is one shot, in the order of time, and steps may repeat. Only such a
    scan has `navigators`, and the `times` (L,) of its lines in seconds.
    """

    channels: tuple[str, ...]
    matrix: Shape
    lines: np.ndarray
    steps: np.ndarray
    averages: np.ndarray
    voxel_size: tuple[float, float, float] | None = None
    noise: np.ndarray | None = None
    flagged: dict[str, str] = field(default_factory=dict)
    echo_width: int | None = None
    unit: float = 1.0
    sequence: StatedSequence = field(default_factory=StatedSequence)
    order: np.ndarray | None = None
    warnings: tuple[str, ...] = ()
    later: np.ndarray | None = None
    delays: tuple[float, ...] | None = None
    navigators: Navigators | None = None
    times: np.ndarray | None = None
    period: tuple[float, float] | None = None
    offsets: np.ndarray | None = None
    readout: ReadoutFacts = field(default_factory=ReadoutFacts)
    references: ReferenceUse | None = None
    sets: np.ndarray | None = None

    def with_sets(self, sets: np.ndarray) -> "Scan":
        """The scan with these numbers (L,) of its lines' preparations. If they are all one, it states only that one."""
        if len(np.unique(sets)) > 1:
            return replace(self, sets=sets)
        stated = tuple(self.sequence.preparations[number] for number in sets[:1] if self.sequence.preparations)
        return replace(self, sets=None, sequence=replace(self.sequence, preparations=stated))

    @property
    def preparation_numbers(self) -> list[int]:
        """The numbers of the preparations that have any lines, in rising order."""
        return [0] if self.sets is None else np.unique(self.sets).tolist()

    def lines_of(self, preparation: int) -> np.ndarray:
        """The indices of the lines that were taken with the preparation of this number."""
        return np.arange(len(self.steps)) if self.sets is None else np.flatnonzero(self.sets == preparation)

    def of_preparation(self, number: int) -> "Scan":
        """The scan with only the lines of one preparation. It keeps all the noise shots and navigators."""
        if self.sets is None:
            return self
        chosen = self.lines_of(number)
        return self.take_lines(chosen).with_sets(self.sets[chosen])

    @property
    def main_preparation(self) -> int:
        """The number of the preparation that gives the most signal. Its lines stand for the scan where one is needed.

        It is judged by the peak of each preparation's central line, in the median over the channels, so that a sick
        channel has no say.
        """
        if self.sets is None:
            return 0
        radii, numbers = np.linalg.norm(self.cycles, axis=1), self.preparation_numbers
        own = list(map(self.lines_of, numbers))
        counts = np.array([len(np.unique(self.steps[each], axis=0)) for each in own])
        centres = self.lines[[each[np.argmin(radii[each])] for each in own]]
        sizes = np.median(np.nan_to_num(np.abs(centres), posinf=0).max(axis=2), axis=1)
        return numbers[int(np.argmax(np.where(counts >= _NEARLY_ALL * counts.max(), sizes, -1)))]

    def main(self) -> "Scan":
        """The scan with only the lines of its `main_preparation`."""
        return self.of_preparation(self.main_preparation)

    @property
    def echoes(self) -> list[np.ndarray]:
        """The lines (L, C, read) of each echo in turn."""
        return [self.lines, *([] if self.later is None else self.later)]

    @property
    def shot_lines(self) -> np.ndarray:
        """For each shot in the order of time, the index of the line that it went into."""
        return np.repeat(np.arange(len(self.steps)), self.averages) if self.order is None else self.order

    @property
    def read_samples(self) -> int:
        """The number of samples around k = 0 that were measured on every line."""
        return self.echo_width or self.matrix[0]

    @property
    def centre(self) -> np.ndarray:
        """The index of k = 0 along each axis, which is also the voxel at the centre of the image."""
        return np.array(self.matrix) // 2

    @property
    def cycles(self) -> np.ndarray:
        """(L, 2): each line's spatial frequency in cycles per field of view."""
        return self.steps - self.centre[1:]

    @property
    def is_complete(self) -> bool:
        """Whether every line of the matrix was acquired."""
        return len(np.unique(self.steps, axis=0)) == self.matrix[1] * self.matrix[2]

    @property
    def is_undersampled(self) -> bool:
        """Whether many lines are missing among the others, so that a plain Fourier image would fold."""
        return len(inner_gaps(self.cycles)) > _FEW_GAPS * len(np.unique(self.steps, axis=0))

    def filled_centre(self) -> "Scan":
        """The scan with only the lines that are nearer the centre of k-space than any missing line."""
        radii = np.linalg.norm(self.cycles, axis=1)
        return self.take_lines(radii <= max(np.linalg.norm(inner_gaps(self.cycles), axis=1).min() - 1e-6, radii.min()))

    def averaged(self, whiten: Whiten | None = None) -> "Scan":
        """The scan's first echo with the repeats of each line averaged. It no longer has navigators or times.

        Where the channels share much of their noise, give its whitener, with which the repeats' phases are compared.
        Of several preparations, only the main one is kept.
        """
        if self.sets is not None:
            return self.main().averaged(whiten)
        if np.any(self.averages > 1):
            return self
        lines, steps, averages, order = average_lines(self.lines, self.steps, whiten)
        bare = replace(self, later=None, delays=None, navigators=None, times=None, offsets=None)
        return replace(bare, lines=lines, steps=steps, averages=averages, order=order)

    @property
    def reach(self) -> np.ndarray:
        """(3,): the highest |k| acquired along each axis, in cycles per field of view."""
        return np.array([self.read_samples // 2, *np.abs(self.cycles).max(axis=0)])

    def normalised(self) -> "Scan":
        """Rescale in place to about 1, so that squares fit single precision whatever the source's units."""
        central_line = np.abs(self.lines[np.argmin(np.linalg.norm(self.cycles, axis=1))].astype(complex))
        sizes = central_line[np.isfinite(central_line) & (central_line > 0)]
        exponent = int(np.clip(np.round(np.log2(np.median(sizes))), -120, 120)) if sizes.size else 0
        for values in (self.lines, self.noise, self.later, self.navigators.shots if self.navigators else None):
            if values is not None:
                values *= np.float32(2.0**-exponent)
        return replace(self, unit=self.unit * 2.0**exponent)

    def take_channels(self, indices: Sequence[int] | np.ndarray) -> "Scan":
        """The scan with only the channels of these indices, in their order."""
        if np.array_equal(indices, np.arange(len(self.channels))):
            return self
        return replace(
            self,
            channels=tuple(self.channels[i] for i in indices),
            lines=self.lines[:, indices],
            noise=None if self.noise is None else self.noise[indices],
            later=None if self.later is None else self.later[:, :, indices],
            navigators=self.navigators and replace(self.navigators, shots=self.navigators.shots[:, indices]),
        )

    def take_lines(self, chosen: np.ndarray) -> "Scan":
        """The scan with only the lines that a mask or a list of indices chooses."""
        steps, places = self.steps[chosen], np.full(len(self.steps), -1)
        places[chosen] = np.arange(len(steps))
        order, kept_before = places[self.shot_lines], np.append(0, np.cumsum(places >= 0))
        navigators = self.navigators and replace(self.navigators, places=kept_before[self.navigators.places])
        return replace(
            self,
            lines=self.lines[chosen],
            steps=steps,
            averages=self.averages[chosen],
            order=order[order >= 0],
            later=None if self.later is None else self.later[:, chosen],
            navigators=navigators,
            times=None if self.times is None else self.times[chosen],
            offsets=None if self.offsets is None else self.offsets[chosen],
            sets=None if self.sets is None else self.sets[chosen],
        )

    def kspace(self, shape: Shape | None = None, channels: slice = slice(None)) -> np.ndarray:
        """The central block (C, *shape) of k-space, by default all of it, with zeros where nothing was acquired."""
        shape = shape or self.matrix
        index = self.cycles + np.array(shape[1:]) // 2
        inside = np.flatnonzero(((index >= 0) & (index < shape[1:])).all(axis=1))
        lines = self.lines[inside, channels, central(self.matrix[0], shape[0])]
        block = np.zeros((lines.shape[1], *shape), np.complex64)
        block[:, :, index[inside, 0], index[inside, 1]] = lines.transpose(1, 2, 0)
        return block


def is_in_full_centre(cycles: np.ndarray) -> np.ndarray:
    """Whether the lines at these `cycles` (…, 2) are among the central ones, of which no scan leaves any out."""
    return np.asarray(np.linalg.norm(cycles, axis=-1) <= _FULL_CENTRE)


def inner_gaps(cycles: np.ndarray) -> np.ndarray:
    """The frequencies (N, 2) of the missing lines that lie next to an acquired one, on the side of the centre.

    `cycles` (L, 2) are those of the acquired lines. The central line counts too, if it is missing.
    """
    beside = np.vstack([(0, 0), *(cycles - np.sign(cycles) * axis for axis in [(1, 0), (0, 1)])])
    return np.array(sorted(set(map(tuple, beside.tolist())) - set(map(tuple, cycles.tolist()))), int).reshape(-1, 2)


def central(size: int, count: int) -> slice:
    """The slice of the `count` samples around the index `size // 2`, which becomes the index `count // 2`."""
    return slice(size // 2 - count // 2, size // 2 - count // 2 + count)
