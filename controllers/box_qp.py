"""The step of a bounded Newton method:  minimise g·d + ½ dᵀB d  over  lower ≤ d ≤ upper.

B is positive definite. Projected Newton iterations (Bertsekas, 1982) hold at their bounds the
variables that push against them, solve for the rest, and search along the projected arc.
"""

import numba
import numpy as np

_ROUNDS = 12


@numba.njit(cache=True, fastmath=True, error_model="numpy")
def _solve_free(matrix: np.ndarray, free: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve with the rows and columns `free`, by Cholesky; too small for LAPACK's threads."""
    count = len(free)
    factor, x = np.empty((count, count)), np.empty(count)
    for i in range(count):
        row = factor[i]
        for j in range(i + 1):
            other, total = factor[j], 0.0
            for k in range(j):
                total += row[k] * other[k]
            rest = matrix[free[i], free[j]] - total
            if j < i:
                row[j] = rest * other[j]
            else:  # the diagonal is stored inverted
                row[i] = 1 / np.sqrt(max(rest, 1e-12 * matrix[free[i], free[i]], 1e-300))
        total = 0.0
        for k in range(i):
            total += row[k] * x[k]
        x[i] = (right[free[i]] - total) * row[i]
    for i in range(count - 1, -1, -1):
        x[i] *= factor[i, i]
        for k in range(i):
            x[k] -= factor[i, k] * x[i]
    return x


@numba.njit(cache=True, fastmath=True)
def times(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """`matrix @ vector`."""
    product = np.empty(len(matrix))
    for i in range(len(matrix)):
        total = 0.0
        for j in range(len(vector)):
            total += matrix[i, j] * vector[j]
        product[i] = total
    return product


@numba.njit(cache=True)
def solve_box_qp(
    matrix: np.ndarray, gradient: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, float]:
    """The step `(n,)` and the model's value there, for bounds with lower ≤ 0 ≤ upper."""
    step, slope, value = np.zeros(len(gradient)), gradient.copy(), 0.0
    for _ in range(_ROUNDS):
        held = ((step <= lower + 1e-9) & (slope > 0)) | ((step >= upper - 1e-9) & (slope < 0))
        free = np.flatnonzero(~held)
        direction = np.zeros(len(step))
        direction[free] = -_solve_free(matrix, free, slope)
        length = 1.0
        while True:
            trial = np.minimum(np.maximum(step + length * direction, lower), upper)
            curved = times(matrix, trial)
            trial_value = (trial * (gradient + 0.5 * curved)).sum()
            if trial_value < value:
                break
            length *= 0.3
            if length < 1e-4:
                return step, value
        gain = value - trial_value
        step, slope, value = trial, gradient + curved, trial_value
        if gain < -1e-3 * value and length == 1.0:
            break
    return step, value
