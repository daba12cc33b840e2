"""The compiled inner loops of the image's operator and of the moving head.

They are written in the vector instructions of `lanes.py`. Complex arrays are given as float32 views, in which real and
imaginary parts alternate. In the operator's loops each lane is one line of the scan, and `WIDTH` lines are a *block*. A
*row* holds one complex number for each line of a block: first all the real parts, and then the imaginary ones.
"""

import numpy as np

from ulfd.compiling import compiled
from ulfd.model.lanes import WIDTH, load, pair_sums, rounded, spread, store, zeros

# The loops work on this many points or patterns at once, which keeps the processor's arithmetic units busy.
AT_ONCE = 4
_ROW = 2 * WIDTH
# Polynomials in t for cos 2πt and sin 2πt, fitted between −½ and ½. They are right to 4e-5.
_COSINE = (0.999959, -19.730942, 64.671442, -82.390806, 45.621051)
_SINE = (6.283054, -41.331123, 81.365499, -74.470978, 32.768902)
_HALF, _ONE = np.float32(0.5), np.float32(1)
# The three weights of a quadratic B-spline as polynomials in t, each twice over for a complex number's two parts.
_SPLINE = np.pad(np.repeat([[0.5, 0.5, 0], [-1, 1, 0], [0.5, -1, 0.5]], 2, axis=1), [(0, 0), (0, WIDTH - 6)])
_SPLINE = _SPLINE.astype(np.float32)
_REAL_LANES = (np.arange(WIDTH + 1) % 2 == 0).astype(np.float32)


@compiled
def patch_sums(
    values: np.ndarray,
    groups: np.ndarray,
    terms: np.ndarray,
    phase: np.ndarray,
    lengths: np.ndarray,
    layout: np.ndarray,
    patterns: np.ndarray,
    sums: np.ndarray,
    is_adjoint: bool,
) -> None:
    """Fill `sums` with Σ_p u(p) m(p) exp(−2πi phase(p, k)) for each pattern u and line k. The adjoint fills `values`.

    values:   (groups, 2 N), the magnetisation m at all the operator's points
    groups:   (blocks,), which row of `values` each block of lines sees. A group's blocks must follow each other
    terms:    (blocks, T, WIDTH), functions of each line's k, whose weights `phase` (N + AT_ONCE, T) are in turns
    lengths:  (patches,), how many of those terms each patch needs
    layout:   (patches + 1, 3), each patch's first point, its first pattern and its first place in `patterns`
    patterns: for each patch in turn, its matrix (points, patterns). Both sizes are padded to multiples of `AT_ONCE`
    sums:     (patterns, 2, blocks × WIDTH), the real and the imaginary parts
    """
    most = 0
    for patch in range(len(lengths)):
        most = max(most, (layout[patch + 1, 0] - layout[patch, 0] + AT_ONCE) * _ROW)
    waves, seen, own, totals = _scratch(most), _scratch(most), _scratch(most), _scratch(most)
    # With a plain 1, numba would compile `_product` twice.
    stride, one = sums.shape[2], np.int64(1)
    for patch in range(len(layout) - 1):
        first, count = layout[patch, 0], layout[patch + 1, 0] - layout[patch, 0]
        rank, matrix = layout[patch + 1, 1] - layout[patch, 1], layout[patch, 2]
        for block in range(len(groups)):
            _phasors(terms, block, phase, lengths[patch], first, count, waves)
            at, value = 2 * stride * layout[patch, 1] + block * WIDTH, groups[block] * values.shape[1] + 2 * first
            if not is_adjoint:
                for p in range(count):
                    cosine, sine = load(waves, p * _ROW), load(waves, p * _ROW + WIDTH)
                    real, imaginary = spread(values, value + 2 * p), spread(values, value + 2 * p + 1)
                    store(seen, p * _ROW, real * cosine + imaginary * sine)
                    store(seen, p * _ROW + WIDTH, imaginary * cosine - real * sine)
                _product(patterns, matrix, one, rank, rank, count, seen, own)
                for part in range(2 * rank):
                    store(sums, at + part * stride, load(own, part * WIDTH))
                continue
            for part in range(2 * rank):
                store(own, part * WIDTH, load(sums, at + part * stride))
            _product(patterns, matrix, rank, one, count, rank, own, seen)
            for row in range(0, count * _ROW, _ROW):
                cosine, sine = load(waves, row), load(waves, row + WIDTH)
                real, imaginary = load(seen, row), load(seen, row + WIDTH)
                store(totals, row, load(totals, row) + real * cosine - imaginary * sine)
                store(totals, row + WIDTH, load(totals, row + WIDTH) + imaginary * cosine + real * sine)
            if block + 1 == len(groups) or groups[block + 1] != groups[block]:
                target = values[groups[block], 2 * first :]
                for part in range(2 * count):
                    even, odd = pair_sums(load(totals, part * WIDTH))
                    target[part] = even + odd
                    store(totals, part * WIDTH, zeros())


@compiled
def _scratch(size: int) -> np.ndarray:
    return np.zeros(size, np.float32)


@compiled
def _phasors(
    terms: np.ndarray, block: int, phase: np.ndarray, length: int, first: int, count: int, waves: np.ndarray
) -> None:
    """Fill a row of `waves` for each of `count` points with the cosines and the sines of its phase."""
    size = phase.shape[1]
    for p in range(0, count, AT_ONCE):
        a = b = c = d = zeros()
        at = (first + p) * size
        for index in range(length):
            term = load(terms, (block * size + index) * WIDTH)
            a += term * spread(phase, at + index)
            b += term * spread(phase, at + index + size)
            c += term * spread(phase, at + index + 2 * size)
            d += term * spread(phase, at + index + 3 * size)
        store(waves, p * _ROW, a - rounded(a))
        store(waves, (p + 1) * _ROW, b - rounded(b))
        store(waves, (p + 2) * _ROW, c - rounded(c))
        store(waves, (p + 3) * _ROW, d - rounded(d))
    for row in range(0, count * _ROW, _ROW):
        t = load(waves, row)
        s = t * t
        store(waves, row, _COSINE[0] + s * (_COSINE[1] + s * (_COSINE[2] + s * (_COSINE[3] + s * _COSINE[4]))))
        store(waves, row + WIDTH, t * (_SINE[0] + s * (_SINE[1] + s * (_SINE[2] + s * (_SINE[3] + s * _SINE[4])))))


@compiled
def _product(
    matrix: np.ndarray, first: int, down: int, across: int, height: int, width: int, rows: np.ndarray, out: np.ndarray
) -> None:
    """Fill `out` with a real matrix (height, width) times `rows`. Its entry i, j is at first + i down + j across."""
    for i in range(0, height, AT_ONCE):
        a = b = c = d = e = f = g = h = zeros()
        for j in range(width):
            real, imaginary, at = load(rows, j * _ROW), load(rows, j * _ROW + WIDTH), first + i * down + j * across
            a, b = a + real * spread(matrix, at), b + imaginary * spread(matrix, at)
            c, d = c + real * spread(matrix, at + down), d + imaginary * spread(matrix, at + down)
            e, f = e + real * spread(matrix, at + 2 * down), f + imaginary * spread(matrix, at + 2 * down)
            g, h = g + real * spread(matrix, at + 3 * down), h + imaginary * spread(matrix, at + 3 * down)
        totals = a, b, c, d, e, f, g, h
        for part in range(2 * AT_ONCE):
            store(out, i * _ROW + part * WIDTH, totals[part])


@compiled
def leading_patterns(gram: np.ndarray, leftover: float, patterns: np.ndarray) -> int:
    """Find orthonormal rows of `patterns` that leave at most `leftover` of a symmetric `gram` matrix's trace.

    It returns their number, which is a multiple of `AT_ONCE` unless there are no more. Each is nearly an eigenvector of
    what the others left, by the power method. That is ten times as fast as finding them all exactly. `gram` is used up.
    """
    size = len(gram)
    for rank in range(size):
        pivot, trace = 0, 0.0
        for i in range(size):
            trace += gram[i, i]
            pivot = i if gram[i, i] > gram[pivot, pivot] else pivot
        if trace <= 1e-6 * leftover or (trace <= leftover and rank % AT_ONCE == 0):
            return rank
        pattern, image = patterns[rank], gram[pivot].copy()
        for _ in range(2):
            scale = 1 / np.sqrt(_dot(image, image))
            for i in range(size):
                pattern[i] = scale * image[i]
            for i in range(size):
                image[i] = _dot(gram[i], pattern)
        level = _dot(pattern, image)
        for i in range(size):
            row, along, own = gram[i], image[i] - level * pattern[i], pattern[i]
            for j in range(size):
                row[j] -= own * image[j] + along * pattern[j]
    return size


@compiled
def _dot(one: np.ndarray, other: np.ndarray) -> float:
    total = 0.0
    for i in range(len(one)):
        total += one[i] * other[i]
    return total


@compiled
def spline_values(volume: np.ndarray, warp: np.ndarray, values: np.ndarray, is_adjoint: bool) -> None:
    """Fill `values` (2 N,) with the quadratic B-spline of the coefficients `volume`. The adjoint adds to `volume`.

    The rows of `warp` (5, N) are the three coordinates of the places, and the two parts of a factor on each value.
    A load takes four coefficients, so the last axis must have one more than the spline uses.
    """
    row, plane = volume.shape[2], volume.shape[1] * volume.shape[2]
    sides = volume.shape[0] - 2, volume.shape[1] - 2, row // 2 - 3
    for n in range(warp.shape[1]):
        x, y, z = warp[0, n] - _HALF, warp[1, n] - _HALF, warp[2, n] - _HALF
        if not (0 <= x < sides[0] and 0 <= y < sides[1] and 0 <= z < sides[2]):
            continue
        corner, t = int(x) * plane + int(y) * row + 2 * int(z), z - np.floor(z)
        first, second = _weights(x), _weights(y)
        third = load(_SPLINE, 0) + t * (load(_SPLINE, WIDTH) + t * load(_SPLINE, 2 * WIDTH))
        cosine, sine = warp[3, n], warp[4, n]
        if is_adjoint:
            real, imaginary = values[2 * n], values[2 * n + 1]
            real, imaginary = cosine * real + sine * imaginary, cosine * imaginary - sine * real
            third = third * (real * load(_REAL_LANES, 0) + imaginary * load(_REAL_LANES, 1))
            for i in range(3):
                at, share = corner + i * plane, third * first[i]
                for j in range(3):
                    store(volume, at + j * row, load(volume, at + j * row) + share * second[j])
            continue
        total = zeros()
        for i in range(3):
            at = corner + i * plane
            total += first[i] * (
                second[0] * load(volume, at)
                + second[1] * load(volume, at + row)
                + second[2] * load(volume, at + 2 * row)
            )
        real, imaginary = pair_sums(total * third)
        values[2 * n], values[2 * n + 1] = cosine * real - sine * imaginary, cosine * imaginary + sine * real


@compiled
def _weights(place: np.float32) -> tuple[np.float32, np.float32, np.float32]:
    t = place - np.floor(place)
    return _HALF * (_ONE - t) * (_ONE - t), _HALF + t * (_ONE - t), _HALF * t * t
