"""Saved covariance models: the margins as in a saved fit, and the second stage beside them."""

import os
import zipfile
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np

from jaxvol import __version__
from jaxvol._util.status import Status
from jaxvol.data.units import Units
from jaxvol.models.model import Model
from jaxvol.multivariate.estimation import SecondStage
from jaxvol.multivariate.recursion import Dynamics
from jaxvol.multivariate.settings import Settings
from jaxvol.multivariate.state import CovarianceState, Universe
from jaxvol.multivariate.targets import Scaling, Target
from jaxvol.univariate import storage as fits
from jaxvol.univariate.archive import (
    new_archive,
    opened_archive,
    read_array,
    reading,
    require_version,
    write_arrays,
)
from jaxvol.univariate.updating import with_stated_units

FORMAT, FORMAT_VERSION = "jaxvol covariance", 1
_TARGETS = "long_run", "negative"


def save_covariance(state: CovarianceState, path: str | os.PathLike[str]) -> None:
    universe, stage = state.universe, state.second_stage
    header = {
        "format": FORMAT,
        "version": FORMAT_VERSION,
        "written_by": __version__,
        "settings": asdict(state.settings),
        "status": stage.status.label,
        "full_likelihood": stage.full,
        "excluded": universe.reasons.tolist(),
        "margins": fits.fit_header(state.margins),
    }
    arrays = {
        "members": universe.members,
        "scaling": np.array(universe.scaling),
        "dynamics": np.array([*stage.dynamics, stage.loglik], dtype=float),
        "dynamics_covariance": stage.covariance,
    }
    for name, target in zip(_TARGETS, universe.targets, strict=False):
        arrays[f"{name}_moments"] = np.array([target.location, target.scale])
        arrays[f"{name}_correlation"] = target.correlation
    with new_archive(path, header) as archive:
        fits.write_fit(archive, state.margins)
        write_arrays(archive, arrays)


def load_covariance(path: str | os.PathLike[str]) -> CovarianceState:
    with opened_archive(path, {FORMAT: FORMAT_VERSION}) as (header, archive):
        return read_covariance(path, header, archive, None)


def read_covariance(
    path: object, header: dict[str, Any], archive: zipfile.ZipFile, model: Model | None
) -> CovarianceState:
    with reading(path):
        of_margins = dict(header["margins"])
    require_version(path, of_margins, fits.FORMAT_VERSION)
    margins, read = fits.read_fit(path, of_margins, archive, model), partial(read_array, archive)
    with reading(path):
        settings = Settings(**header["settings"])
        members, reasons = read("members", np.int64, None), np.array(header["excluded"], object)
        size = len(members)
        targets = []
        for name in _TARGETS if settings.asymmetric else _TARGETS[:1]:
            location, scale = read(f"{name}_moments", np.float64, 2, size)
            correlation = read(f"{name}_correlation", np.float64, size, size)
            targets.append(Target(location, scale, correlation))
        scaling = Scaling(*read("scaling", np.float64, 2, size))
        *dynamics, loglik = read("dynamics", np.float64, 5).tolist()
        stage = SecondStage(
            Dynamics(*dynamics),
            read("dynamics_covariance", np.float64, 4, 4),
            loglik,
            Status[str(header["status"]).upper()],
            header["full_likelihood"],
        )
    universe = Universe(members, reasons, scaling, tuple(targets))
    # Older files hold the scale in the settings alone.
    margins = with_stated_units(margins, Units(settings.percent))
    return CovarianceState(margins, settings, universe, stage)
