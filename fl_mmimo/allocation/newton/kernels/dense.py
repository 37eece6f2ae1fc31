"""Small dense factorisations, in place.

LAPACK through numba would need SciPy, costs more per call than these sizes do, and stops at a
pivot that an interior-point method should step over.
"""

import math

import numpy as np

from fl_mmimo.common.jit import kernel, vectorised
from fl_mmimo.physics.problem import Floats

# A constant is passed as np.int64: numba compiles a kernel anew for each plain literal.
Index = int | np.int64


@vectorised
def dot(left: Floats, right: Floats, count: int) -> float:
    """The inner product of the first `count` entries."""
    total = 0.0
    for i in range(count):
        total += left[i] * right[i]
    return total


@vectorised
def cholesky(matrix: Floats) -> None:
    """Overwrite the lower triangle with its Cholesky factor."""
    for i in range(matrix.shape[0]):
        for j in range(i + 1):
            rest = matrix[i, j]
            for k in range(j):
                rest -= matrix[i, k] * matrix[j, k]
            if j < i:
                matrix[i, j] = rest / matrix[j, j]
            else:
                # A pivot lost to rounding is raised, which only shortens the step along it.
                matrix[i, i] = math.sqrt(max(rest, 1e-15 * abs(matrix[i, i])))


@vectorised
def forward(factor: Floats, vector: Floats, first: Index) -> None:
    """Solve with the lower factor, for a vector that is zero before `first`."""
    for i in range(first, factor.shape[0]):
        rest = vector[i]
        # Unsigned indices spare the test for negative ones, which would stop vectorisation.
        for k in range(np.uint64(first), np.uint64(i)):
            rest -= factor[i, k] * vector[k]
        vector[i] = rest / factor[i, i]


@vectorised
def backward(factor: Floats, vector: Floats) -> None:
    """Solve with the transpose of the lower factor."""
    for i in range(factor.shape[0] - 1, -1, -1):
        value = vector[i] / factor[i, i]
        vector[i] = value
        for k in range(i):
            vector[k] -= factor[i, k] * value


@kernel
def solve_general(system: Floats, size: Index) -> None:
    """Gauss-Jordan with row pivoting. Column `size` goes from right side to solution."""
    for column in range(size):
        best = column
        for row in range(column + 1, size):
            if abs(system[row, column]) > abs(system[best, column]):
                best = row
        pivot = system[best, column]
        for k in range(size + 1):
            scaled = system[best, k] / pivot
            system[best, k] = system[column, k]
            system[column, k] = scaled
        for row in range(size):
            if row != column:
                factor = system[row, column]
                for k in range(size + 1):
                    system[row, k] -= factor * system[column, k]
