"""Linear algebra on matrices of a few rows, for kernels.

numba's own goes through LAPACK, which takes seconds to compile for each function and is slower at this size.
"""

import math

import numpy as np

from radar_pipeline.core.sampletypes import Array
from radar_pipeline.dsp.simd.compiler import allocating_kernel

_SWEEPS = 20  # Jacobi's method needs about six


@allocating_kernel
def zeros(rows: int, columns: int) -> Array:
    return np.zeros((rows, columns))


@allocating_kernel
def add_to(total: Array, matrix: Array, factor: float) -> None:
    """Add a multiple of `matrix` to the upper left corner of `total`."""
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            total[i, j] += factor * matrix[i, j]


@allocating_kernel
def copy_to(target: Array, matrix: Array) -> None:
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            target[i, j] = matrix[i, j]


@allocating_kernel
def block(matrix: Array, first: int, size: int) -> Array:
    """Return a copy of a square block on the diagonal."""
    out = zeros(size, size)
    for i in range(size):
        for j in range(size):
            out[i, j] = matrix[first + i, first + j]
    return out


@allocating_kernel
def combined(a: Array, b: Array, factor: float) -> Array:
    """Return a + factor b, for square matrices."""
    out = block(a, 0, len(a))
    add_to(out, b, factor)
    return out


@allocating_kernel
def trace(matrix: Array, first: int, size: int) -> float:
    total = 0.0
    for i in range(first, first + size):
        total += matrix[i, i]
    return total


@allocating_kernel
def transposed(matrix: Array) -> Array:
    out = zeros(matrix.shape[1], matrix.shape[0])
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            out[j, i] = matrix[i, j]
    return out


@allocating_kernel
def product(a: Array, b: Array) -> Array:
    out = zeros(a.shape[0], b.shape[1])
    for i in range(a.shape[0]):
        for j in range(b.shape[1]):
            total = 0.0
            for k in range(a.shape[1]):
                total += a[i, k] * b[k, j]
            out[i, j] = total
    return out


@allocating_kernel
def transformed(a: Array, covariance: Array) -> Array:
    """Return a C a'."""
    return product(product(a, covariance), transposed(a))


@allocating_kernel
def dot(a: Array, b: Array) -> float:
    """Of `a` with as many of the first values of `b`."""
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@allocating_kernel
def inverted(covariance: Array) -> tuple[Array, float]:
    """Return the inverse and the logarithm of the determinant. A positive definite matrix needs no pivoting."""
    size, log_determinant = len(covariance), 0.0
    out = block(covariance, 0, size)
    for p in range(size):
        pivot, out[p, p] = out[p, p], 1.0
        log_determinant += math.log(abs(pivot))
        for j in range(size):
            out[p, j] /= pivot
        for i in range(size):
            if i != p:
                factor, out[i, p] = out[i, p], 0.0
                for j in range(size):
                    out[i, j] -= factor * out[p, j]
    return out, log_determinant


@allocating_kernel
def whitened(vector: Array, covariance: Array) -> Array:
    """Return L^-1 v, for the Cholesky factor L of the covariance. Only the first values of the vector are used."""
    size = len(covariance)
    factor, out = zeros(size, size), np.zeros(size)
    for i in range(size):
        for j in range(i + 1):
            left = covariance[i, j]
            for k in range(j):
                left -= factor[i, k] * factor[j, k]
            factor[i, j] = math.sqrt(left) if i == j else left / factor[j, j]
        out[i] = (vector[i] - dot(factor[i], out)) / factor[i, i]
    return out


@allocating_kernel
def squared_distance(vector: Array, covariance: Array) -> float:
    """Return the square of the Mahalanobis distance."""
    white = whitened(vector, covariance)
    return dot(white, white)


@allocating_kernel
def eigen(symmetric: Array) -> tuple[Array, Array]:
    """Return the eigenvalues as a diagonal matrix, and the eigenvectors as columns, by Jacobi's rotations."""
    size = len(symmetric)
    values, vectors = block(symmetric, 0, size), zeros(size, size)
    for i in range(size):
        vectors[i, i] = 1.0
    for _ in range(_SWEEPS):
        has_turned = False
        for p in range(size):
            for q in range(p):
                if not abs(values[p, q]) > 1e-16 * (abs(values[p, p]) + abs(values[q, q])):
                    continue
                angle, has_turned = 0.5 * math.atan(2 * values[p, q] / (values[p, p] - values[q, q])), True
                cos, sin = math.cos(angle), math.sin(angle)
                for matrix in (values, vectors):
                    for k in range(size):
                        a, b = matrix[k, p], matrix[k, q]
                        matrix[k, p], matrix[k, q] = cos * a + sin * b, cos * b - sin * a
                for k in range(size):
                    a, b = values[p, k], values[q, k]
                    values[p, k], values[q, k] = cos * a + sin * b, cos * b - sin * a
                values[p, q] = values[q, p] = 0.0
        if not has_turned:
            break
    return values, vectors


@allocating_kernel
def raised_to(symmetric: Array, least: float) -> Array:
    """Return the nearest matrix that has no eigenvalue below `least`."""
    values, vectors = eigen(symmetric)
    for i in range(len(values)):
        values[i, i] = max(values[i, i], least)
    return transformed(vectors, values)
