"""Noticing from their strength alone that records are not the shots which they claim to be.

With the gradients off, a navigator is stronger than any line. So when a missed trigger makes the readout label each
record with the shot before, a line looks like a navigator and the navigator like a line.
"""

import numpy as np
from scipy import linalg

from ulfd.signal.fourier import cycles
from ulfd.signal.shots import Shot

# A navigator is the same as the first while its energy stays within this factor. A head's fidgeting changes far less.
_SAME = 2.5
# In standard deviations of a noise shot's energy: a first navigator that is weaker than this can show nothing.
_STRONG = 20.0
# No working readout is this much quieter than its own noise shots.
_BLANK = 0.05
_FEWEST_CHANNELS = 24


class NavigatorWatch:
    """Compares the strength of each new shot with that of the scan's first navigator and of its noise shots.

    `watched` (C,) says which channels count. The caller may clear more of them as it finds them sick.
    `distant` (C, any) are the patterns of distant sources. Those are left out of every strength, so that a motor which
    starts does not make a line as strong as a navigator.
    """

    def __init__(self, watched: np.ndarray, distant: np.ndarray) -> None:
        self._watched, self._distant = watched, distant
        self._axes: tuple[int, np.ndarray] | None = None
        self._noise: list[np.ndarray] = []
        self._level = np.zeros(len(watched))
        self._read = 1
        self._reference: np.ndarray | None = None
        self._whole_reference = np.zeros(len(watched))
        self._preparation = 0
        # The first line of each preparation.
        self._first_lines: dict[int, np.ndarray] = {}
        # Whether a later navigator has matched the reference; and whether one did not, so that the next replaces it.
        self._confirmed = self._is_doubted = False
        self._mismatches = 0
        # The shots since the last navigator that was like the first; before there is one, all of them.
        self._unconfirmed: list[tuple[str, int]] = []

    def note(self, key: tuple[str, int], shot: Shot) -> None:
        """Learn from a shot that was kept. Its `key` is its kind and its index."""
        self._unconfirmed.append(key)
        if shot.kind == "noise":
            self._noise.append(self._energies(shot.line))
            self._level, self._read = np.median(self._noise, axis=0), _ends(shot.line).shape[1]
        elif shot.kind == "line":
            if shot.preparation not in self._first_lines:
                self._first_lines[shot.preparation] = self._energies(shot.line)
        elif self._reference is None or self._is_doubted:
            self._reference, self._is_doubted = self._energies(shot.line), False
            self._whole_reference, self._preparation = _whole_energies(shot.line), shot.preparation
        else:
            self._confirmed, self._unconfirmed, self._mismatches = True, [], 0

    @property
    def unconfirmed(self) -> list[tuple[str, int]]:
        """The keys of the shots since the last navigator that was like the first."""
        return list(self._unconfirmed)

    def take_back(self) -> tuple[list[tuple[str, int]], int]:
        """Call this after a shot that was out of step.

        It returns the keys of the shots since the last good navigator, which cannot be trusted, and the number of times
        in a row that this has happened.
        """
        suspects, self._unconfirmed = self._unconfirmed, []
        self._mismatches += 1
        if not self._confirmed:
            self._noise, self._first_lines, self._is_doubted = [], {}, True
        return suspects, self._mismatches

    def is_blank(self, shot: Shot) -> bool:
        """Whether the shot is far quieter than the noise shots, as when the readout sends zeros."""
        counted = self._watched & (self._level > 0)
        return bool(counted.any() and np.median(self._energies(shot.line)[counted] / self._level[counted]) < _BLANK)

    def is_out_of_step(self, shot: Shot) -> bool:
        """Whether a line is as strong as a navigator, or a navigator is unlike the first one.

        A line of another preparation than the navigators' may have any strength, and so shows nothing.
        """
        if self._reference is None or shot.kind == "noise" or shot.preparation != self._preparation:
            return False
        reference, strength = self._signal(self._reference), self._signal(self._energies(shot.line))
        if not reference > _STRONG * self._noise_spread():
            return False
        if self._is_doubted:
            # Whichever shot the reference was, it showed an object.
            return shot.kind == "navigator" and strength < min(reference / _SAME, _STRONG * self._noise_spread())
        if shot.kind == "navigator":
            return not 1 / _SAME < strength / reference < _SAME
        # Much of a navigator lies in the distant patterns, so a line of a head can come close to what is left of it.
        if _whole_energies(shot.line)[self._watched].sum() < self._whole_reference[self._watched].sum() / _SAME:
            return False
        # Every line of a tiny object is as strong as its navigators.
        first_line = self._first_lines.get(shot.preparation)
        is_extended = first_line is not None and self._signal(first_line) < reference / _SAME
        return strength / reference > (0.7 if is_extended else _SAME)

    def _signal(self, energies: np.ndarray) -> float:
        """The energy beyond the noise's, summed over the channels in units of their noise."""
        assert self._reference is not None
        scale = self._level + 1e-6 * np.median(self._reference[self._watched]) + 1e-300
        return float(np.sum(((energies - self._level) / scale)[self._watched]))

    def _noise_spread(self) -> float:
        seen = 1.48 * np.median(np.abs([self._signal(energies) for energies in self._noise] or [0]))
        return float(max(seen, np.sqrt(self._watched.sum() / self._read)))

    def _energies(self, line: np.ndarray) -> np.ndarray:
        """Each watched channel's energy (C,) at a line's ends, without what a distant source could have given."""
        count = int(self._watched.sum())
        if self._axes is None or self._axes[0] != count:
            # A small array would have too little left.
            patterns = self._distant[self._watched, : self._distant.shape[1] * (count >= _FEWEST_CHANNELS)]
            self._axes = count, linalg.orth(patterns, 1e-4) if patterns.size else patterns
        rows = np.nan_to_num(_ends(line)[self._watched].astype(complex), posinf=0, neginf=0)
        energies = np.zeros(len(line))
        rows -= self._axes[1] @ (self._axes[1].conj().T @ rows)
        energies[self._watched] = np.vecdot(rows, rows).real
        return energies


def _ends(line: np.ndarray) -> np.ndarray:
    """A line without its echo's centre. In the patterns that no distant source has, that can outweigh a navigator."""
    return line[:, np.abs(cycles(line.shape[1])) >= line.shape[1] // 6]


def _whole_energies(line: np.ndarray) -> np.ndarray:
    return np.nan_to_num(np.sum(np.abs(line).astype(float) ** 2, axis=1), posinf=0)
