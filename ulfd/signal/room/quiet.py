"""Finding the patterns of interference in the parts of a scan that hold next to no signal.

A *pattern* is the set of relative amplitudes with which one source reaches the channels. A distant source has one fixed
pattern, so a whole room has only a few. The noise shots hold no signal at all, and the outer parts of k-space very
little. Those samples are called *quiet*, and every shot has some at the two ends of its readout.
"""

from functools import cached_property

import numpy as np
from scipy import linalg, ndimage

from ulfd.signal.fourier import cycles, hann, to_image
from ulfd.signal.scan import Scan

# Samples are quiet beyond this share of the highest spatial frequency along the readout.
_QUIET_FROM = 0.6
# More samples than this add nothing to a covariance of some hundred channels.
_MOST_SAMPLES = 16000
# The uniform fields and their first three derivatives make 24 patterns, and a distant source has next to nothing else.
MOST_PATTERNS = 24
# A pattern counts if its power is this many times the most that chance gives.
_BEYOND_CHANCE = 1.2
# The power of a sharp edge falls by 3.4 or more between the two stretches of the readout that are compared.
# Interference does not fall at all, but a few short bursts can seem to.
_STEADY, _FAIRLY_STEADY = 2.0, 8.0
# Noise is broadband if the median of its spectrum is this share of the mean. A coil sees only a few slices well.
_BROADBAND = 0.4
# A precessing spin gives a pattern whose linear polarisation is at most 0.6, and a current in a wire gives 1.
_LINEAR = 0.9
# A distant source has at least this share of its power in the uniform fields and their gradients.
_DISTANT = 0.95
# The neighbouring lines predict most of a line's signal, and none of its interference.
PREDICTABLE = 0.25
# Within so many cycles of the centre of k-space, the signal looks like a distant source. Beyond, a sample is swamped if
# it has this many times as much in a distant source's patterns as in all the others.
_SMOOTH_SIGNAL, _SWAMPED = 4, 6.0
# The lines of an undersampled scan lie at most so many steps apart, and a prediction is learnt from so many samples.
_WIDEST_STEP, _TRAINING_SAMPLES = 6, 6000


class Shots:
    """The noise shots and the lines of every echo of a scan, in one row. There are S of them, of R samples each.

    blocks:   their samples, as the noise shots (any, C, R) and then each echo's lines (L, C, R)
    is_noise: (S,), which of them are noise shots
    scales:   (S,), the factors that bring an average of several shots to the noise of a single one
    radii:    (S, R), each sample's distance from the centre of k-space in cycles, which is infinite in a noise shot
    measured: (S, R), which samples were measured, rather than filled with zeros
    is_quiet: (S, R), which of those hold next to no signal, or far less signal than interference
    shifts:   (S,), how far the correction for a drifting Larmor frequency has moved each shot, in fields of view
    """

    def __init__(self, scan: Scan) -> None:
        self.scan, read, echoes = scan, scan.matrix[0], len(scan.echoes)
        noise = np.zeros((len(scan.channels), 0), np.complex64) if scan.noise is None else scan.noise
        count = noise.shape[1] // read
        self.blocks = [noise[:, : count * read].reshape(len(noise), count, read).swapaxes(0, 1), *scan.echoes]

        def by_shot(of_noise: float, of_lines: np.ndarray) -> np.ndarray:
            return np.concatenate([np.full(count, of_noise), np.tile(of_lines, echoes)])

        self.is_noise = np.arange(count + echoes * len(scan.steps)) < count
        self.scales = by_shot(1, np.sqrt(scan.averages)).astype(np.float32)
        self.radii = np.hypot(by_shot(np.inf, np.linalg.norm(scan.cycles, axis=1))[:, None], cycles(read))
        self.measured = np.concatenate([block[:, :: len(noise) // 3 + 1].any(axis=1) for block in self.blocks])
        self.is_quiet = self.measured & (self.radii >= _QUIET_FROM * read / 2)
        offsets = np.zeros(len(scan.steps)) if scan.offsets is None else scan.offsets
        self.shifts = by_shot(0, -offsets * (scan.sequence.dwell or 0))

    def shot(self, index: int) -> np.ndarray:
        """The samples (C, R) of one line, by its index among all S shots."""
        echo, line = divmod(index - len(self.blocks[0]), len(self.scan.steps))
        return self.blocks[1 + echo][line]

    def samples(self, chosen: np.ndarray) -> np.ndarray:
        """The samples (N, C) that a mask (S, R) chooses, thinned out evenly if there are very many."""
        shots, times = (index[:: int(chosen.sum()) // _MOST_SAMPLES + 1] for index in np.nonzero(chosen))
        parts, first = [], 0
        for block in self.blocks:
            here = (shots >= first) & (shots < first + len(block))
            parts.append(block[shots[here] - first, :, times[here]])
            first += len(block)
        return np.concatenate(parts) * self.scales[shots, None]

    def combined(self, weights: np.ndarray) -> np.ndarray:
        """The combinations (S, any, R) of the channels that the rows of `weights` (any, C) give."""
        weights = weights.astype(np.complex64)
        return np.concatenate([weights @ block for block in self.blocks]) * self.scales[:, None, None]

    @cached_property
    def _neighbours(self) -> np.ndarray:
        """(L, any): a line that lies next to each, in each direction in which most lines have one; or else −1.

        Only a line of the same preparation counts as a neighbour.
        """
        sets = np.zeros(len(self.scan.steps), int) if self.scan.sets is None else self.scan.sets
        steps = np.column_stack([self.scan.steps + _WIDEST_STEP, np.unique(sets, return_inverse=True)[1]])
        table = np.full(steps.max(axis=0) + _WIDEST_STEP + 1, -1)
        table[tuple(steps.T)] = np.arange(len(steps))
        columns = []
        for axis in np.eye(2, 3, dtype=int):
            found = (
                [table[tuple((steps + sign * size * axis).T)] for sign in (1, -1)]
                for size in range(1, _WIDEST_STEP + 1)
            )
            columns += next((pair for pair in found if np.mean(pair[0] >= 0) > 0.4), [])
        return np.array(columns, int).reshape(-1, len(steps)).T

    def predictable(self, courses: np.ndarray, chosen: np.ndarray) -> np.ndarray | None:
        """The power (n,) of each of some `courses` (S, n, T) that all of them predict from the neighbouring lines.

        The signal is a smooth function of k, and the room knows nothing of k. Only the `chosen` (S, T) samples of the
        first echo count. It returns None if the lines have too few neighbours to tell.
        """
        lines = slice(len(self.blocks[0]), len(self.blocks[0]) + len(self.scan.steps))
        courses, near = courses[lines], self._neighbours
        shots, times = (
            index[:: int(chosen[lines].sum()) // _TRAINING_SAMPLES + 1] for index in np.nonzero(chosen[lines])
        )
        known = (courses[near[shots], :, times[:, None]] * (near[shots] >= 0)[..., None]).reshape(
            len(shots), near.shape[1] * courses.shape[1]
        )
        if not known.size or len(known) < 2 * known.shape[1]:
            return None
        wanted, known = (
            courses[shots, :, times].astype(complex),
            known / (np.linalg.norm(known, axis=0).astype(float) + 1e-30),
        )
        overlaps = known.conj().T @ wanted
        solved = np.linalg.solve(known.conj().T @ known + 1e-9 * np.eye(known.shape[1]), overlaps)
        explained, total = np.vecdot(overlaps.T, solved.T).real, np.vecdot(wanted.T, wanted.T).real
        # Least squares explains a share of pure noise too.
        return (total - (total - explained) * len(known) / (len(known) - known.shape[1])) / len(known)

    def energies(self, deviations: np.ndarray) -> np.ndarray:
        """Each sample's energy (S, R) over all the channels, in units of their noise's `deviations` (C,)."""
        weights = (deviations**-2).astype(np.float32)
        parts = (part for block in self.blocks for part in np.array_split(block, len(block) // 64 + 1))
        return np.concatenate([weights @ (part.real**2 + part.imag**2) for part in parts]) * self.scales[:, None] ** 2


class Patterns:
    """The r patterns in which the quiet samples of some `shots` hold more than the sensors' own noise.

    deviations:     (C,), each sensor's own noise, which it shares with no other
    axes:           (C, r), orthonormal patterns of the channels once those are divided by their `deviations`
    courses:        (S, r, R), how much of each pattern each sample holds. The sensors' noise gives that a variance of 1
    calm:           (C, any), the patterns that hold the least, which neither the signal nor a distant source reaches
    strongest_edge: the variance in the strongest pattern that was left out, because it is the object's own
    """

    def __init__(self, shots: Shots, distant: np.ndarray | None = None) -> None:
        """`distant` (C, any) may give the patterns that make up any distant source."""
        self._shots, samples = shots, shots.samples(shots.is_quiet)
        count, channels = samples.shape
        sizes = np.abs(samples).mean(axis=0, dtype=float) + 1e-30
        samples = samples / sizes
        gram = samples.T @ samples.conj() / max(count, 1) + 1e-8 * np.eye(channels)
        own = np.diag(np.linalg.inv(gram)).real ** -0.5 if count > 2 * channels else np.diag(gram).real ** 0.5
        powers, axes = np.linalg.eigh(gram / np.outer(own, own))
        # Chance alone spreads the powers of white noise between two known limits (Marchenko and Pastur, 1967).
        spread, level = np.sqrt(channels / max(count, 1)), np.median(powers[-max(min(count, channels), 1) :])
        level /= max(1 - spread**2 / 3, 0.5)
        self.deviations, self.calm = sizes * own * np.sqrt(level), axes[:, : channels // 2]
        self._distant = np.zeros((channels, 0))
        if distant is not None and channels >= 3 * distant.shape[1]:
            scaled = distant / self.deviations[:, None]
            self._distant = linalg.orth(scaled / (np.linalg.norm(scaled, axis=0) + 1e-300), 0.01)
        found = int(np.sum(powers > _BEYOND_CHANCE * (1 + spread) ** 2 * level)) * (count > channels)
        axes = axes[:, ::-1][:, : min(found, MOST_PATTERNS, channels // 2)]
        courses = shots.combined(axes.conj().T / self.deviations)
        excess = powers[::-1][: axes.shape[1]] / level - 1
        of_signal = shots.predictable(courses, shots.is_quiet)
        is_smooth = np.zeros(len(excess), bool) if of_signal is None else of_signal > PREDICTABLE * excess
        kept = np.array(list(map(self._is_interference, axes.T, courses.swapaxes(0, 1), is_smooth)), bool)
        self.axes, self.courses, self.strongest_edge = axes[:, kept], courses[:, kept], excess[~kept].max(initial=0)

    @property
    def in_channels(self) -> np.ndarray:
        """The patterns (C, r) in the scan's own units."""
        return self.axes * self.deviations[:, None]

    def _is_interference(self, axis: np.ndarray, course: np.ndarray, is_smooth_in_k: bool) -> bool:
        """Whether a pattern is the room's, and not that of the object's sharp edges. `course` has the shape (S, R)."""
        shots, powers = self._shots, np.abs(course).astype(float) ** 2
        lines, along = ~shots.is_noise[:, None] & shots.measured, np.abs(cycles(course.shape[1])) * 2 / course.shape[1]
        near, far = (_mean(powers, lines & stretch) for stretch in ((along >= 0.35) & (along < 0.6), along >= 0.75))
        if shots.is_noise.any() and powers[shots.is_noise].mean() - 1 > 0.3 * max(far - 1, 1):
            return True
        is_steady, is_linear = near - 1 < _STEADY * (far - 1), abs(axis @ axis) > _LINEAR
        # An edge of the object can look like a distant source too, but it is smooth in k and fades along the readout.
        if is_linear and np.linalg.norm(axis.conj() @ self._distant) ** 2 > _DISTANT:
            return is_steady or not is_smooth_in_k
        if is_smooth_in_k:
            # A steady tone gains the same phase from shot to shot, and so is smooth too if the lines are taken in rows.
            return is_steady and is_linear and _is_widespread(axis)
        spectrum = _spectrum(course[~shots.is_noise]) - 1
        if np.median(spectrum) > _BROADBAND * spectrum.mean():
            return is_linear or near < _FAIRLY_STEADY * far
        # A navigator that was taken for a line looks like a tone at the Larmor frequency.
        return is_steady and (is_linear or np.argmax(spectrum) != len(spectrum) // 2)

    def hidden_bursts(self) -> np.ndarray:
        """(S, R): the samples that are not quiet, but that a distant source which was not found has plainly swamped.

        A short burst near an echo's centre leaves no trace at the ends of the readout.
        """
        shots, channels = self._shots, len(self.deviations)
        is_hidden = ~shots.is_quiet & (shots.radii >= _SMOOTH_SIGNAL) & bool(self._distant.size)
        if is_hidden.any():
            axes = linalg.orth(self._distant - self.axes @ (self.axes.conj().T @ self._distant), 0.01)
            parts = shots.combined(axes.conj().T / self.deviations)
            inside = np.sum(np.abs(parts) ** 2, axis=1)
            is_hidden &= inside > channels
            patterns = parts.swapaxes(1, 2)[is_hidden] @ axes.T
            is_hidden[is_hidden.copy()] = np.abs(np.sum(patterns**2, axis=1)) > _LINEAR * inside[is_hidden]
        if is_hidden.any():
            is_hidden &= inside > _SWAMPED * (self.energies_outside() - inside - channels / 2)
        return is_hidden

    def energies_outside(self) -> np.ndarray:
        """(S, R): each sample's energy in all the other combinations of the channels, in units of the noise."""
        return self._shots.energies(self.deviations) - np.sum(np.abs(self.courses) ** 2, axis=1)

    def signal_variances(self) -> np.ndarray:
        """(S, R): about how much signal each sample holds in any one of the patterns, in units of the noise's variance.

        It is judged by the signal in all the other combinations of the channels, which the interference does not reach.
        """
        shots, outside = self._shots, self.energies_outside()
        outside -= np.median(outside[shots.is_quiet])
        outside = np.maximum(ndimage.convolve1d(outside, [0.1, 0.2, 0.4, 0.2, 0.1], mode="nearest"), 0)
        # Near the centre of k-space the signal is as smooth as a distant source, and lies mostly within its patterns.
        # Further out it comes from a few coils at a time. These shares are upper figures for spheres and heads.
        return outside * (0.15 + 8 / (1 + (shots.radii / 2) ** 2) ** 2) * ~shots.is_noise[:, None]


def _is_widespread(axis: np.ndarray) -> bool:
    """Whether a unit pattern reaches as many channels as a distant source does, even if only magnetometers see it."""
    return bool(1 / np.sum(np.abs(axis) ** 4) > min(len(axis) / 4, 25))


def _mean(values: np.ndarray, chosen: np.ndarray) -> float:
    return float(values[chosen].sum() / max(chosen.sum(), 1))


def _spectrum(lines: np.ndarray) -> np.ndarray:
    """The mean power spectrum of the two outer quarters of `lines` (L, R). White noise of unit variance gives 1."""
    width = max(lines.shape[1] // 4, 2)
    window = hann([width + 1])[(width + 1) % 2 == 0 :][:width]
    ends = np.concatenate([lines[:, :width], lines[:, -width:]]) * window
    return np.mean(np.abs(to_image(ends, 1)).astype(float) ** 2, axis=0) / np.mean(window**2)
