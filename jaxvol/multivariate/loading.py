"""`load`, for either kind of saved result."""

import os
from typing import Any

from jaxvol.models.model import Model
from jaxvol.multivariate import storage
from jaxvol.multivariate.result import Covariance
from jaxvol.univariate import storage as fits
from jaxvol.univariate.archive import opened_archive
from jaxvol.univariate.result import Fit


def load(path: str | os.PathLike[str], *, model: Model | None = None) -> Fit | Any:
    """Read a saved `Fit` or `Covariance`.

    Args:
        path: A file from the `save` of either.
        model: The model, or that of the margins, if it has a part that you wrote yourself: files
            hold no code. One that computes something else than the model fitted is refused.

    Returns:
        Whichever of the two was saved, with its data, ready to forecast or update.

    Examples:
        >>> import pathlib, tempfile
        >>> import jaxvol as jv
        >>> garch = {"mu": 0.0, "omega": 0.05, "alpha[1]": 0.1, "beta[1]": 0.85}
        >>> fit = jv.fit(jv.simulate("garch", garch, 1000, seed=0).returns)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "garch.jaxvol")
        ...     fit.save(path)
        ...     jv.load(path).params.equals(fit.params)
        True
    """
    versions = {fits.FORMAT: fits.FORMAT_VERSION, storage.FORMAT: storage.FORMAT_VERSION}
    with opened_archive(path, versions) as (header, archive):
        if header["format"] == fits.FORMAT:
            return Fit(fits.read_fit(path, header, archive, model))
        return Covariance(storage.read_covariance(path, header, archive, model))
