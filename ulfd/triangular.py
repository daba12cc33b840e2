"""Products, factors and solutions that need only one triangle of a matrix.

BLAS has routines for them, but SciPy holds Python's lock while it calls those, so slices on other threads would wait.
NumPy's plain products release it. Taken block by block, they do little more work than those routines.
"""

import ctypes
from collections.abc import Callable
from functools import cache
from typing import Literal

import numpy as np
from scipy import linalg

# So many rows make a block. Products of thinner ones are slower for each number, and thicker ones waste more.
_BLOCK = 64


def lower_gram(rows: np.ndarray, order: Literal["C", "F"] = "C") -> np.ndarray:
    """The Gram matrix conj(rows) @ rows.T on and below its diagonal. Above the diagonal it is not to be used.

    With the `order` "F" it lies in memory as LAPACK wants it, which saves a copy before it is factored.
    """
    gram, conjugate = np.zeros((len(rows), len(rows)), rows.dtype, order), rows.conj()
    for first in range(0, len(rows), _BLOCK):
        block = slice(first, first + _BLOCK)
        np.matmul(conjugate[first:], rows[block].T, out=gram[first:, block])
    return gram


def from_lower(matrix: np.ndarray) -> np.ndarray:
    """The Hermitian matrix that agrees with this one on and below the diagonal."""
    return np.where(np.tri(len(matrix), dtype=bool), matrix, matrix.conj().T)


def factor_with_ridge(normal: np.ndarray, ridge: np.ndarray | float) -> np.ndarray:
    """The lower Cholesky factor, in single precision, of a Hermitian matrix with the `ridge` added to its diagonal.

    Only the matrix's lower triangle is read, and it may be overwritten. It raises `LinAlgError` if there is no factor.
    """
    factor = np.asfortranarray(normal, np.complex64)
    factor[np.diag_indices(len(factor))] += ridge
    size, failure = ctypes.c_int(len(factor)), ctypes.c_int(0)
    if len(factor):
        _cholesky()(b"L", ctypes.byref(size), factor.ctypes.data, ctypes.byref(size), ctypes.byref(failure))
    if failure.value:
        raise np.linalg.LinAlgError("the matrix is not positive definite")
    return factor


@cache
def _cholesky() -> Callable[..., None]:
    """SciPy's own LAPACK routine, called through ctypes, which releases Python's lock. By blocks it is far slower."""
    from numba.extending import get_cython_function_address

    address = get_cython_function_address("scipy.linalg.cython_lapack", "cpotrf")
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 5)(address)


def solve_rows(lower: np.ndarray, rows: np.ndarray) -> None:
    """Replace each of the `rows` (any, P) by the x for which `lower @ x` is that row. It reads the lower triangle."""
    invert = linalg.get_lapack_funcs("trtri", (lower,))
    for first in range(0, len(lower), _BLOCK):
        block = slice(first, first + _BLOCK)
        rest = rows[:, block] - rows[:, :first] @ lower[block, :first].T
        np.matmul(rest, np.tril(invert(lower[block, block], lower=True)[0]).T, out=rows[:, block])
