"""Inner products of the signal's derivatives in one slice.

Each derivative is made twice, along a first axis of length 2: from the smooth m, and from the fitted one. Every
product has the smooth kind on its left, so the two results are the score's variance and its slope. The variance is
Hermitian, so only its lower triangle is worked out.
"""

from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from ulfd.fit.changes import SignalChange
from ulfd.fit.slices import RIDGE, SliceFit
from ulfd.signal.noise import Whitener
from ulfd.triangular import from_lower, lower_gram, solve_rows

# A combination of the terms whose energy in a slice is below this share of the largest is only rounding.
_ROUNDING = 1e-11


class SignalRows(NamedTuple):
    """A `change` and its unwhitened signal `rows` (2, C, K).

    `pattern` (2, C, P) is that signal before encoding, or None if the change is one of the encoding itself.
    """

    change: SignalChange
    rows: np.ndarray
    pattern: np.ndarray | None


class LineRows(NamedTuple):
    """A line change's whitened signal `rows` (2, C, K), and its `shares`."""

    rows: np.ndarray
    shares: np.ndarray | None

    def shared(self, by_line: np.ndarray) -> np.ndarray:
        """From values (..., K, N) of the lines to those (..., size, N) of the change's weights."""
        return by_line if self.shares is None else self.shares @ by_line


class SliceProducts:
    """Works out one slice's share of the curvature.

    A point change is each of the `terms` (P, T) times the `amplitudes` (2, P) of m.
    """

    def __init__(self, fit: SliceFit, amplitudes: np.ndarray, terms: np.ndarray) -> None:
        self._fit, self._whitener = fit, fit.whitener
        # (4, C, P): how each point's profile turns with a shift along x, y and z, and with a tilt of its axis.
        self._turns = fit.whitener(np.concatenate([fit.seen.gradient, fit.seen.axial[None]]) * (1 / fit.norm))
        self._turns -= fit.unit * np.sum(fit.unit.conj() * self._turns, axis=1, keepdims=True)
        # (C, 5, P): the conjugates of the profiles and of their turns.
        self._tests = np.stack([fit.unit, *self._turns], axis=1).conj()
        # The points of a slice share their first coordinate, so about half as many terms span the same changes.
        energies, axes = np.linalg.eigh(terms.T.astype(float) @ terms)
        self._to_terms = axes[:, energies > _ROUNDING * energies[-1]].T.astype(np.float32)
        self._weights = np.hstack([each[:, None] * (terms @ self._to_terms.T) for each in amplitudes])

    @property
    def leverage(self) -> np.ndarray:
        """For each point (P,), the square of how fast its unit profile turns as the point moves along x."""
        return np.sum(np.abs(self._turns[0]) ** 2, axis=0)

    def curvature(self, signals: list[SignalRows], lines: list[LineRows]) -> np.ndarray:
        """(2, size, size): the products, less the part that a change of m can mimic.

        The weights are those of the point changes, then of the `signals`, and then of the `lines`.
        """
        fit, (channels, count) = self._fit, self._fit.unit.shape
        sizes = [4 * self._to_terms.shape[1], *(signal.change.size for signal in signals)]
        sizes += [fit.waves.shape[1] if line.shares is None else len(line.shares) for line in lines]
        points, *places = (slice(start, end) for start, end in pairwise(np.cumsum([0, *sizes])))
        of_signals, of_lines = places[: len(signals)], places[len(signals) :]
        inner = np.empty((2, sum(sizes), sum(sizes)), np.complex64)
        # The overlap of each weight's signal with that of each point's own m.
        mimicked = np.empty((2, sum(sizes), count), np.complex64)
        inner[:, points, points], mimicked[:, points] = self._among_points()

        def add_overlaps(place: slice, overlaps: np.ndarray) -> None:
            """`overlaps` (2, weights, 5 P) are those with each point's profile, and with its four turns."""
            mimicked[:, place] = overlaps[:, :, :count]
            weighted = self._by_term(overlaps.reshape(-1, count) @ self._weights.conj())
            # The first axis is now the kind of the point change, and the second that of the other change.
            weighted = weighted.reshape(2, 2, -1, 5 * self._to_terms.shape[1])[..., self._to_terms.shape[1] :]
            inner[:, points, place], inner[:, place, points] = weighted[0].swapaxes(1, 2), weighted[:, 0].conj()

        decoding = fit.waves.conj().T
        unwhitened = self._whitener.adjoint(self._tests.conj().reshape(channels, -1)).conj().reshape(self._tests.shape)
        for place, (change, rows, _) in zip(of_signals, signals, strict=True):
            by_channel = (rows @ decoding)[:, :, None] * unwhitened
            add_overlaps(place, change.summed(by_channel.reshape(2, channels, -1)))
        for place, line in zip(of_lines, lines, strict=True):
            by_line = (line.rows.swapaxes(1, 2) @ self._tests.reshape(channels, -1)).reshape(2, -1, 5, count)
            by_line *= np.ascontiguousarray(decoding)[:, None]
            add_overlaps(place, line.shared(by_line.reshape(2, -1, 5 * count)))
            self._with_line(inner, place, line, list(zip(places, [*signals, *lines], strict=True)))

        if signals:
            block = slice(of_signals[0].start, of_signals[-1].stop)
            _among_signals(inner[:, block, block], signals, self._whitener)
            # The score ignores the part of a change that lies along each point's own profile. So must the curvature, or
            # the ridge would make a shift of the whole array look as if it could be seen.
            own = np.concatenate([self._along_profiles(signal, unwhitened[:, 0]) for signal in signals], axis=1)
            mimicked[:, block] += np.float32(RIDGE) * own
            own *= np.float32(np.sqrt(RIDGE))
            inner[0, block, block] += lower_gram(own[0])
            inner[1, block, block] += own[0].conj() @ own[1].T

        solve_rows(fit.factor, mimicked.reshape(-1, count))
        inner[0] -= lower_gram(mimicked[0])
        inner[1] -= mimicked[0].conj() @ mimicked[1].T
        return inner

    def _by_term(self, products: np.ndarray) -> np.ndarray:
        """From products (N, any) with the columns of `_weights`, to those (2, N, T) with each term's own weights."""
        return products.reshape(len(products), 2, -1).swapaxes(0, 1) @ self._to_terms

    def _among_points(self) -> tuple[np.ndarray, np.ndarray]:
        """Among the point changes (2, size, size), and with the profiles (2, size, P)."""
        weights, kinds, gram = self._weights, range(len(self._turns)), np.ascontiguousarray(from_lower(self._fit.gram))
        smooth = weights[:, : len(self._to_terms)]
        # The products of a turn with itself are Hermitian, and so are this half of them plus its conjugate transpose.
        half = np.tril(gram)
        half.flat[:: len(gram) + 1] /= 2

        def forth_and_back(pairs: np.ndarray, encoded: np.ndarray) -> np.ndarray:
            """The blocks of two turns in both orders, from their products (P, P) over the channels and the lines."""
            pairs *= encoded
            tested = smooth.conj().T @ pairs, (pairs @ smooth).conj().T
            return np.array([self._to_terms.T @ self._by_term(each @ weights) for each in tested])

        blocks, mimicked = {}, []
        for j, turn in enumerate(self._turns):
            pairs = self._tests[:, 0].T @ turn
            pairs *= gram
            mimicked.append(self._by_term(pairs @ weights).swapaxes(1, 2))
            blocks[j, j] = forth_and_back(lower_gram(turn.T), half).sum(axis=0)
            for i in range(j):
                blocks[i, j], blocks[j, i] = forth_and_back(np.matmul(self._tests[:, 1 + i].T, turn, out=pairs), gram)
        return np.block([[blocks[i, j] for j in kinds] for i in kinds]), np.concatenate(mimicked, axis=1)

    @staticmethod
    def _along_profiles(signal: SignalRows, tests: np.ndarray) -> np.ndarray:
        """(2, weights, P): the change of m that a signal change is most like, point by point."""
        if signal.pattern is None:
            return np.zeros((2, signal.change.size, tests.shape[1]), np.complex64)
        return signal.change.summed(tests * signal.pattern)

    def _with_line(
        self, inner: np.ndarray, place: slice, line: LineRows, others: list[tuple[slice, SignalRows | LineRows]]
    ) -> None:
        """Fill in the products of a line change with the signal changes, and with the line changes."""
        seen = self._whitener.adjoint(line.rows)
        for other_place, other in others:
            if isinstance(other, SignalRows):
                forth = other.change.summed(other.rows[0].conj() * seen)
                back = other.change.summed(other.rows * seen[0].conj())
                inner[:, other_place, place] = line.shared(forth.swapaxes(1, 2)).swapaxes(1, 2)
                inner[:, place, other_place] = line.shared(back.swapaxes(1, 2))
            else:
                by_line = np.array([np.diag(each) for each in np.sum(line.rows[0].conj() * other.rows, axis=1)])
                inner[:, place, other_place] = line.shared(other.shared(by_line).swapaxes(1, 2))


def _among_signals(out: np.ndarray, signals: list[SignalRows], whitener: Whitener) -> None:
    """Fill `out` (2, size, size) with the products of the `signals` through the noise that the `whitener` undoes.

    The changes that have one weight for all the channels must come first.
    """
    whole = sum(signal.change.groups is None for signal in signals)
    grouped = [signal.change for signal in signals[whole:]]
    places = [slice(start, end) for start, end in pairwise(np.cumsum([whole, *(change.size for change in grouped)]))]
    # (2, C, changes, K)
    rows = np.stack([signal.rows for signal in signals], axis=2)
    channels = rows.shape[1]
    left, is_independent = rows[0].conj(), whitener.matrix.ndim == 1

    # A change of all the channels together needs no product of each channel with every other, and with independent
    # noise no change does.
    within = rows if is_independent else rows[:, :, :whole]
    weighted = whitener.adjoint(whitener(within.reshape(2, channels, -1))).reshape(within.shape)
    forth = left @ weighted.swapaxes(2, 3)
    out[:, :whole, :whole] = forth[:, :, :whole, :whole].sum(axis=1)
    if not grouped:
        return
    back = rows[:, :, whole:] @ weighted[0, :, :whole].conj().swapaxes(1, 2)
    for i, (place, change) in enumerate(zip(places, grouped, strict=True)):
        out[:, place, :whole] = change.summed(forth[:, :, whole + i, :whole])
        out[:, :whole, place] = change.summed(back[:, :, i]).swapaxes(1, 2)

    precision = whitener.precision()
    out[:, whole:, whole:] = 0
    for i, j in product(range(len(grouped)), repeat=2):
        first, second, block = grouped[i], grouped[j], out[:, places[i], places[j]]
        if is_independent:
            of_channels = tuple(np.array([first.groups, second.groups]))
            for kind in range(2):
                np.add.at(block[kind], of_channels, forth[kind, :, whole + i, whole + j])
        else:
            # Above the diagonal, only the slope is needed.
            kinds = slice(int(j > i), 2)
            pairs = left[:, whole + i] @ rows[kinds, :, whole + j].swapaxes(1, 2) * precision
            block[kinds] = second.summed(first.summed(pairs).swapaxes(1, 2)).swapaxes(1, 2)
