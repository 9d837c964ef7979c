"""Shrinkage of a sample correlation matrix, whose extreme eigenvalues are too extreme."""

import math

import numpy as np

from jaxvol._util.ragged import row_chunks
from jaxvol._util.typing import Floats

SHRINKAGES = ("nonlinear", "linear", "none")
MIN_EIGENVALUE = 1e-6

# Beyond this size, sampling error dwarfs that of float32, which halves the time.
_MAX_SIZE_IN_FLOAT64 = 300
# Above what rounding in float32 can take from an eigenvalue.
_RIDGE_IN_FLOAT32 = 1e-4
_MIN_SIZE_FOR_A_FACTOR = 30
_POWER_ITERATIONS = 12


def unit_diagonal(matrix: Floats) -> Floats:
    """Scale a matrix in place, and return it."""
    scale = 1 / np.sqrt(matrix.diagonal())
    for rows in row_chunks(*matrix.shape):
        matrix[rows] *= np.outer(scale[rows], scale)
    np.fill_diagonal(matrix, 1.0)
    return matrix


def working_precision(matrix: Floats) -> Floats:
    """Return the matrix in the precision that its number of rows calls for."""
    return matrix.astype(np.float32, copy=False) if len(matrix) > _MAX_SIZE_IN_FLOAT64 else matrix


def shrink(sample: Floats, values: Floats, method: str) -> Floats:
    """Return a positive definite correlation matrix. Overwrites the `sample` one of `values`."""
    if len(sample) == 1:
        return sample
    if method == "nonlinear":
        shrunk = _after_the_market(sample, values.shape[1])
        ridge = _RIDGE_IN_FLOAT32 if shrunk.dtype == np.float32 else 0.0
        shrunk = shrunk.astype(float, copy=False)
    else:
        shrunk = sample.astype(float, copy=False)
        ridge = _linear_intensity(shrunk, values) if method == "linear" else 0.0
        if ridge < _RIDGE_IN_FLOAT32:
            ridge = max(MIN_EIGENVALUE - np.linalg.eigvalsh(shrunk)[0], ridge)
    shrunk *= 1 - ridge
    np.fill_diagonal(shrunk, 1.0)
    return shrunk


def _linear_intensity(sample: Floats, values: Floats) -> float:
    """The weight of the identity (Ledoit and Wolf, 2004)."""
    norm, squared_lengths = np.sum(sample**2), np.sum(values**2, axis=0, dtype=float)
    noise = (np.mean(squared_lengths**2) - norm) / values.shape[1]
    return float(np.clip(noise / max(norm - len(sample), MIN_EIGENVALUE), 0, 1))


def leading_signs(correlation: Floats) -> Floats:
    """Return the signs of the row with the strongest correlations, which are a common factor's."""
    return np.sign(correlation[np.einsum("ij,ij->i", correlation, correlation).argmax()])


def _after_the_market(sample: Floats, n_obs: int) -> Floats:
    """Keep a dominant factor as it is, and shrink the correlations of what it leaves.

    Series differ in how much of their variance that is. Shrinking the whole would level it.
    """
    size = len(sample)
    weights = leading_signs(sample)
    for _ in range(_POWER_ITERATIONS):
        weights = sample @ weights
        weights /= np.linalg.norm(weights)
    eigenvalue, noise = weights @ sample @ weights, (1 + np.sqrt(size / n_obs)) ** 2
    if size < _MIN_SIZE_FOR_A_FACTOR or eigenvalue < 2 * noise:
        return _nonlinear(sample, n_obs, None, 1.0)
    loadings = sample @ weights / np.sqrt(eigenvalue)
    _add_outer(sample, -loadings, loadings)
    scale = np.sqrt(np.maximum(sample.diagonal(), MIN_EIGENVALUE))
    np.fill_diagonal(sample, scale**2)
    shrunk = _nonlinear(unit_diagonal(sample), n_obs, scale * weights, scale)
    _add_outer(shrunk, loadings, loadings)
    return unit_diagonal(shrunk)


def _add_outer(matrix: Floats, left: Floats, right: Floats) -> None:
    for rows in row_chunks(*matrix.shape):
        matrix[rows] += np.outer(left[rows], right)


def _nonlinear(sample: Floats, n_obs: int, null: Floats | None, scale: Floats | float) -> Floats:
    """Shrink a correlation matrix, and give the result these standard deviations.

    A factor that was taken out of it has left it a `null` vector, which stays one.
    """
    eigenvalues, root = _eigh(sample)
    if null is None:
        root *= np.sqrt(quadratic_inverse(eigenvalues, n_obs)).astype(root.dtype)
    else:
        shrunk, null = quadratic_inverse(eigenvalues[1:], n_obs - 1), null / np.linalg.norm(null)
        root *= np.sqrt(np.append(shrunk[0], shrunk)).astype(root.dtype)
        _add_outer(root.T, null @ root, -null)
    root *= (scale / np.sqrt(np.einsum("ij,ij->i", root, root)))[:, None]
    return root @ root.T


def _eigh(matrix: Floats) -> tuple[Floats, Floats]:
    if matrix.dtype == np.float64:
        return np.linalg.eigh(matrix)
    from scipy.linalg import eigh  # NumPy's works in float64 whatever it is given.

    eigenvalues, vectors = eigh(matrix.T, driver="evd", overwrite_a=True, check_finite=False)
    return eigenvalues.astype(float), vectors


def quadratic_inverse(eigenvalues: Floats, n_obs: int) -> Floats:
    """Return the QIS estimates (Ledoit and Wolf, 2022) for rising sample eigenvalues."""
    size = len(eigenvalues)
    # Series on different calendars, or collinear ones, leave more zeros than the sizes imply.
    rank = max(min(int(np.sum(eigenvalues > MIN_EIGENVALUE)), n_obs), 1)
    x = 1 / np.maximum(eigenvalues[size - rank :], MIN_EIGENVALUE)
    singular = rank < size and 2 * size > n_obs
    ratio = size / (rank if singular else n_obs)
    width = min(ratio**2, ratio**-2) ** 0.35 / size**0.35
    theta, eta = np.empty((2, rank))
    for rows in row_chunks(rank, rank):
        gaps = x - x[rows, None]
        kernel = x / (gaps**2 + (width * x) ** 2)
        theta[rows], eta[rows] = np.mean(kernel * gaps, axis=1), width * (kernel @ x) / rank
    amplitude = theta**2 + eta**2
    if singular:
        shrunk, of_zeros = 1 / (x * amplitude), 1 / ((ratio - 1) * x.mean())
    else:
        bias = (1 - ratio) ** 2 + 2 * ratio * (1 - ratio) * theta + ratio**2 * amplitude
        shrunk, of_zeros = 1 / (x * bias), MIN_EIGENVALUE
    shrunk = np.append(np.full(size - rank, of_zeros), shrunk)
    # With about as many days as series, the least eigenvalues lie too far apart for the kernel,
    # whose estimates collapse there. Their true values are level, so they take those just above.
    reach = math.ceil(2 * math.sqrt(size))
    if (unreliable := reach - abs(size - n_obs)) > 0:
        lowest = min(size - rank + unreliable, size // 2)
        shrunk[:lowest] = np.median(shrunk[lowest : lowest + reach])
    return np.maximum(shrunk * eigenvalues.sum() / shrunk.sum(), MIN_EIGENVALUE)
