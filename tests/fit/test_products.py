from types import SimpleNamespace

import numpy as np
import pytest
from scipy import linalg

from ulfd.fit.changes import SignalChange
from ulfd.fit.products import LineRows, SignalRows, SliceProducts
from ulfd.fit.slices import RIDGE
from ulfd.model.polynomial import monomials
from ulfd.sensors.profiles import Profiles
from ulfd.signal.noise import Whitener
from ulfd.triangular import from_lower

CHANNELS, POINTS, LINES = 6, 70, 30
CHIPS = np.array([0, 1, 1, 2, 0, 2])


def draw(random, *shape):
    return (random.normal(size=(*shape, 2)) @ [1, 1j]).astype(np.complex64)


def random_slice(random, is_correlated):
    shared = draw(random, CHANNELS, 2) * is_correlated
    whitener = Whitener.of(np.diag(random.uniform(1, 2, CHANNELS)) + shared @ shared.conj().T)
    seen = Profiles(*draw(random, 2, CHANNELS, POINTS), draw(random, 3, CHANNELS, POINTS))
    norm = np.linalg.norm(whitener(seen.value), axis=0)
    unit, waves = whitener(seen.value) / norm, draw(random, POINTS, LINES) / np.float32(100)
    gram = waves.conj() @ waves.T
    factor = linalg.cholesky(unit.conj().T @ unit * gram + np.float32(RIDGE) * np.eye(POINTS, dtype="f4"), lower=True)
    return SimpleNamespace(
        whitener=whitener, seen=seen, norm=norm, unit=unit, waves=waves, gram=np.tril(gram), factor=factor
    )


def explicit_columns(fit, amplitudes, terms, signals, lines):
    """The whitened signal of each weight, less what m would give that changed along each point's own profile."""

    def across_profiles(pattern):
        return (pattern - fit.unit * np.sum(fit.unit.conj() * pattern, axis=1, keepdims=True)) @ fit.waves

    turns = fit.whitener(np.array([*fit.seen.gradient, fit.seen.axial]) / fit.norm)
    columns = [across_profiles(turn * term * amplitudes[:, None]) for turn in turns for term in terms.T]
    for change, rows, pattern in signals:
        for group in range(change.size):
            members = np.ones((CHANNELS, 1)) if change.groups is None else (change.groups == group)[:, None]
            is_of_phases = pattern is None
            columns.append(
                fit.whitener(rows * members) if is_of_phases else across_profiles(fit.whitener(pattern * members))
            )
    for rows, shares in lines:
        columns += [rows * share for share in (np.eye(LINES) if shares is None else shares)]
    return np.reshape(columns, (len(columns), 2, -1)).transpose(1, 2, 0)


@pytest.mark.parametrize("is_correlated", [False, True])
@pytest.mark.parametrize("groups", [[None, None, CHIPS, np.arange(CHANNELS)], [None], [CHIPS], []])
@pytest.mark.parametrize("has_lines", [False, True])
def test_the_curvature_is_that_of_the_explicit_derivatives(is_correlated, groups, has_lines):
    random = np.random.default_rng(0)
    fit, amplitudes = random_slice(random, is_correlated), draw(random, 2, POINTS)
    terms = monomials(np.column_stack([np.full(POINTS, 0.3), random.uniform(-1, 1, (POINTS, 2))]), 2).astype("f4")
    patterns = draw(random, len(groups), 2, CHANNELS, POINTS)
    signals = [
        SignalRows(SignalChange(groups=each), pattern @ fit.waves, None if index == 1 else pattern)
        for index, (each, pattern) in enumerate(zip(groups, patterns, strict=True))
    ]
    shares = random.uniform(size=(4, LINES)).astype(np.complex64)
    lines = [LineRows(draw(random, 2, CHANNELS, LINES) / 10, each) for each in (None, shares) if has_lines]

    columns = explicit_columns(fit, amplitudes, terms, signals, lines)
    of_m = (fit.unit[:, None] * fit.waves.T).reshape(-1, POINTS)
    left_over = columns - of_m @ linalg.cho_solve((fit.factor, True), of_m.conj().T) @ columns
    variance, slope = SliceProducts(fit, amplitudes, terms).curvature(signals, lines)
    assert np.array([from_lower(variance), slope]) == pytest.approx(columns[0].conj().T @ left_over, abs=1e-4)
