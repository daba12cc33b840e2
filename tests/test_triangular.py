import numpy as np
import pytest

from ulfd.triangular import factor_with_ridge, from_lower, lower_gram, solve_rows


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("size", [0, 1, 64, 150])
def test_one_triangle_gives_the_whole_gram_matrix(size, order):
    rows = np.random.default_rng(0).normal(size=(size, 7, 2)) @ [1, 1j]
    assert from_lower(lower_gram(rows, order)) == pytest.approx(rows.conj() @ rows.T)


@pytest.mark.parametrize("size", [1, 64, 150])
def test_solved_rows_give_the_rows_back(size):
    square, rows = np.split(np.random.default_rng(0).normal(size=(size + 5, size, 2)) @ [1, 1j], [size])
    lower, solved = np.linalg.cholesky(square @ square.conj().T + np.eye(size)), rows.copy()
    solve_rows(lower, solved)
    assert solved @ lower.T == pytest.approx(rows)


@pytest.mark.parametrize("size", [0, 1, 64, 150])
def test_one_triangle_gives_the_cholesky_factor(size):
    rows = np.random.default_rng(0).normal(size=(size, 7, 2)) @ [1, 1j]
    expected = np.linalg.cholesky(rows.conj() @ rows.T + 0.1 * np.eye(size))
    assert np.tril(factor_with_ridge(lower_gram(rows, "F"), 0.1)) == pytest.approx(expected, abs=1e-3)


def test_a_matrix_that_has_no_factor_raises():
    with pytest.raises(np.linalg.LinAlgError):
        factor_with_ridge(-np.eye(3), 0.1)
