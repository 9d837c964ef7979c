"""Finding regressors that are linearly dependent."""

from collections.abc import Iterable, Sequence
from itertools import repeat

import numpy as np

from jaxvol._util.flags import Flag
from jaxvol._util.typing import Floats, Mask

# Each coefficient's name, with its regressor's column, or None for the intercept.
Equation = dict[str, int | None]

# Of the regressors' correlation matrix. Below it, standard errors have lost all their digits.
_SINGULAR_EIGENVALUE = 1e-10


def collinear_flag(
    regressors: Floats,
    equations: Sequence[Equation],
    samples: Iterable[Mask],
    series: Iterable[int] | None = None,
) -> Flag:
    """Flag the samples of rows on which the regressors of some equation are dependent.

    With each sample's `series`, the regressors are series x time x column.
    """
    equations = [each for each in equations if any(column is not None for column in each.values())]
    known: dict[tuple[int | None, bytes], str] = {}

    def dependent(sample: Mask, owner: int | None) -> str:
        if (key := (owner, np.packbits(sample).tobytes())) not in known:
            rows = (regressors if owner is None else regressors[owner])[sample]
            known[key] = ", ".join(name for each in equations for name in _dependent(rows, each))
        return known[key]

    names = list(map(dependent, samples, repeat(None) if series is None else series))
    return Flag(np.array([bool(each) for each in names], dtype=bool), names.__getitem__)


def _dependent(rows: Floats, equation: Equation) -> list[str]:
    if len(rows) < len(equation):
        return []
    ones = np.ones(len(rows))
    design = np.column_stack([ones if i is None else rows[:, i] for i in equation.values()])
    slopes = np.array([i is not None for i in equation.values()])
    design = design / np.maximum(np.abs(design).max(axis=0), np.finfo(float).tiny)
    # Centred, so that a regressor far from zero does not pass for the intercept.
    means = design.mean(axis=0) * slopes * (not slopes.all())
    centred = design - means
    norms = np.linalg.norm(centred, axis=0)
    norms[norms < np.sqrt(len(rows)) * np.finfo(float).eps * 100] = np.inf
    eigenvalues, vectors = np.linalg.eigh((centred / norms).T @ (centred / norms))
    null = vectors[:, eigenvalues < _SINGULAR_EIGENVALUE]
    involved = (null**2).sum(axis=1) > np.sqrt(_SINGULAR_EIGENVALUE)
    # The intercept is involved if a combination of the slopes is a constant other than zero.
    weights = null / np.where(np.isinf(norms), 1.0, norms)[:, None]
    constant = np.abs(means @ weights) > np.sqrt(_SINGULAR_EIGENVALUE) * np.abs(weights).sum(axis=0)
    involved[~slopes] = constant.any()
    return [name for name, chosen in zip(equation, involved, strict=True) if chosen]
