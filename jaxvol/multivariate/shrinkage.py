"""Shrinkage of a sample correlation matrix, whose extreme eigenvalues are too extreme."""

import math

import numpy as np

from jaxvol._util.typing import Floats

SHRINKAGES = ("nonlinear", "linear", "none")
MIN_EIGENVALUE = 1e-6

# Beyond this size, sampling error dwarfs that of float32, which halves the time.
_MAX_SIZE_IN_FLOAT64 = 1_000
_MIN_SIZE_FOR_A_FACTOR = 30
_POWER_ITERATIONS = 12
_ROWS_PER_BLOCK = 256


def unit_diagonal(matrix: Floats) -> Floats:
    scale = 1 / np.sqrt(matrix.diagonal())
    scaled = matrix * np.outer(scale, scale)
    np.fill_diagonal(scaled, 1.0)
    return scaled


def working_precision(matrix: Floats) -> Floats:
    """Return the matrix in the precision that its number of rows calls for."""
    return matrix.astype(np.float32) if len(matrix) > _MAX_SIZE_IN_FLOAT64 else matrix


def shrink(sample: Floats, values: Floats, method: str) -> Floats:
    """Return a positive definite correlation matrix, from the `sample` one of series x time."""
    if len(sample) == 1:
        return sample
    if method == "nonlinear":
        return _after_the_market(sample, values.shape[1])
    intensity = _linear_intensity(sample, values) if method == "linear" else 0.0
    if method == "none" or intensity < MIN_EIGENVALUE:
        lowest = np.linalg.eigvalsh(sample)[0]
        intensity = max(MIN_EIGENVALUE - lowest, 0.0)
    return unit_diagonal((1 - intensity) * sample + intensity * np.eye(len(sample)))


def _linear_intensity(sample: Floats, values: Floats) -> float:
    """The weight of the identity (Ledoit and Wolf, 2004)."""
    norm, squared_lengths = np.sum(sample**2), np.sum(values**2, axis=0)
    noise = (np.mean(squared_lengths**2) - norm) / values.shape[1]
    return float(np.clip(noise / max(norm - len(sample), MIN_EIGENVALUE), 0, 1))


def _after_the_market(sample: Floats, n_obs: int) -> Floats:
    """Keep a dominant factor as it is, and shrink the correlations of what it leaves.

    Series differ in how much of their variance that is. Shrinking the whole would level it.
    """
    size = len(sample)
    weights = np.sign(sample[np.abs(sample).sum(axis=1).argmax()])
    for _ in range(_POWER_ITERATIONS):
        weights = sample @ weights
        weights /= np.linalg.norm(weights)
    eigenvalue, noise = weights @ sample @ weights, (1 + np.sqrt(size / n_obs)) ** 2
    if size < _MIN_SIZE_FOR_A_FACTOR or eigenvalue < 2 * noise:
        return _nonlinear(sample, n_obs, None)
    loadings = sample @ weights / np.sqrt(eigenvalue)
    market = np.outer(loadings, loadings)
    rest = sample - market
    np.fill_diagonal(rest, np.maximum(rest.diagonal(), MIN_EIGENVALUE))
    scale = np.sqrt(rest.diagonal())
    shrunk = _nonlinear(unit_diagonal(rest), n_obs, scale * weights)
    shrunk *= np.outer(scale, scale)
    return unit_diagonal(market + shrunk)


def _nonlinear(sample: Floats, n_obs: int, null: Floats | None) -> Floats:
    """Shrink a matrix, from which a factor may have been taken that left it a `null` vector."""
    eigenvalues, vectors = _eigh(sample)
    if null is None:
        root = vectors * np.sqrt(quadratic_inverse(eigenvalues, n_obs))
    else:
        shrunk, null = quadratic_inverse(eigenvalues[1:], n_obs - 1), null / np.linalg.norm(null)
        root = vectors * np.sqrt(np.append(shrunk[0], shrunk))
        root -= np.outer(null, null @ root)
    return unit_diagonal(root @ root.T)


def _eigh(matrix: Floats) -> tuple[Floats, Floats]:
    if len(matrix) <= _MAX_SIZE_IN_FLOAT64:
        return np.linalg.eigh(matrix)
    from scipy.linalg import eigh  # NumPy's works in float64 whatever it is given.

    single = working_precision(matrix).T
    eigenvalues, vectors = eigh(single, driver="evd", overwrite_a=True, check_finite=False)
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
    for first in range(0, rank, _ROWS_PER_BLOCK):
        rows = slice(first, first + _ROWS_PER_BLOCK)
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
