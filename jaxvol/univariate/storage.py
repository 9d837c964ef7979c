"""Saved fits.

Only data and estimates are stored. The filter's state is recomputed from them, so that how a
model arranges its state is no part of the format.
"""

import os
import zipfile
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxvol import __version__
from jaxvol._util.same_code import identities_compare, mostly_agree, tracer
from jaxvol._util.stored_names import ESTIMATES
from jaxvol.data.dataset import Dataset
from jaxvol.data.inputs import has_own
from jaxvol.data.units import Units
from jaxvol.estimation.engines import resolve_engine
from jaxvol.estimation.estimator import Estimator
from jaxvol.estimation.fitted_state import AsEstimated, FittedState
from jaxvol.estimation.likelihood import Likelihood
from jaxvol.estimation.parameter_space import TARGET
from jaxvol.models.identity import is_built_in
from jaxvol.models.inputs import RANGE
from jaxvol.models.model import Model, as_model
from jaxvol.univariate.archive import (
    decode_index,
    encode_index,
    new_archive,
    new_member,
    opened_archive,
    read_array,
    reading,
    write_arrays,
)
from jaxvol.warnings import DataWarning, warn

FORMAT = "jaxvol fit"
# Version 2 added skipped zeros, and version 3 inputs other than a range.
FORMAT_VERSION = 3


def save_fit(fitted: FittedState, path: str | os.PathLike[str]) -> None:
    with new_archive(path, fit_header(fitted)) as archive:
        write_fit(archive, fitted)


def fit_header(fitted: FittedState) -> dict[str, Any]:
    data, spec, model = fitted.data, fitted.spec, fitted.model
    header = {
        "format": FORMAT,
        "version": FORMAT_VERSION,
        "written_by": __version__,
        "model": str(model),
        "parameters": model.param_names,
        "x": model.mean.regressors,
        "variance_x": model.variance_regressors,
        "init": spec.init,
        "constraints": spec.constraints,
        "fixed": list(spec.fixed),
        "variance_targeting": spec.variance_targeting,
        "zeros": spec.zeros,
        "engine": fitted.estimator.engine.name,
        "bounds": fitted.bound_names,
        "series": encode_index(data.names),
        "dates": encode_index(data.dates),
        "single": data.single,
        "rows_fitted": len(fitted.in_sample.dates),
        "inputs": model.input_names,
        "own_regressors": has_own(data, model),
    }
    if data.units != Units():
        header["units"] = data.units._asdict()
    if model._identity:
        header |= {"identity": model._identity, "tracer": tracer()}
    return header


def _inputs_member(data: Dataset, model: Model) -> str | None:
    """Name the array of the series' own regressors and inputs."""
    if model.input_names == (RANGE,) and is_built_in(model.variance) and not has_own(data, model):
        return "ranges"
    return "inputs" if data.series_inputs.shape[2] else None


def write_fit(archive: zipfile.ZipFile, fitted: FittedState) -> None:
    data, model = fitted.data, fitted.model
    estimates = fitted.estimates.to_stored()
    arrays = {name: estimates[name] for name in _saved_estimates(model)}
    arrays["regressors"] = data.regressors
    if member_name := _inputs_member(data, model):
        arrays[member_name] = data.series_inputs
    arrays["estimated_nobs"], arrays["estimated_status"] = fitted.as_estimated
    if fitted.all_returns is not None:
        arrays["all_returns"] = fitted.all_returns.values
    with new_member(archive, "returns") as member:
        # By chunks, since they may not fit in memory.
        layout = {"descr": "<f8", "fortran_order": False, "shape": data.shape}
        np.lib.format.write_array_header_1_0(member, layout)
        for chunk in data.chunks():
            member.write(np.ascontiguousarray(data.take(chunk).values, "<f8").data.cast("B"))
    write_arrays(archive, arrays)


def load_fit(path: str | os.PathLike[str], model: Model | None) -> FittedState:
    with opened_archive(path, {FORMAT: FORMAT_VERSION}) as (header, archive):
        return read_fit(path, header, archive, model)


def read_fit(
    path: object, header: dict[str, Any], archive: zipfile.ZipFile, model: Model | None
) -> FittedState:
    chosen = _model(path, header, model)
    with reading(path):
        fitted = _read_fit(header, chosen, archive)
    if fitted.model._identity and not _is_same_model(header, fitted):
        raise ValueError(
            f"{path} holds a fit of another {chosen}: the model given computes something else, or "
            "has other parameters. Give the model as it was when fitted, or fit again."
        )
    return fitted


def _is_same_model(header: dict[str, Any], fitted: FittedState) -> bool:
    """Compare identities if they compare, and in any case recompute the saved likelihoods."""
    if identities_compare(header) and header.get("identity") != fitted.model._identity:
        return False
    saved = fitted.estimates.loglik
    known = np.isfinite(saved)
    return mostly_agree(saved[known], fitted.end.loglik[known], rtol=1e-8, atol=1e-6)


def _saved_estimates(model: Model) -> list[str]:
    left_out = ["second_maximum"]
    if model.variance.n_components == 1:
        left_out.append("loglik_over_single_regime")
    return [*(stored for name, stored in ESTIMATES.items() if name not in left_out), "levels"]


def _model(path: object, header: dict[str, Any], given: Model | None) -> Model:
    text = str(header.get("model"))
    if given is not None:
        if str(given := as_model(given)) != text:
            raise ValueError(f"{path} holds a fit of {text}, but model is {given}.")
        return given
    try:
        return Model.parse(text)
    except ValueError:
        raise ValueError(
            f"{path} holds a fit of {text}, which has a part that jaxvol does not know. "
            "Pass that model, as in jv.load(path, model=jv.Model(MyVariance()))."
        ) from None


def _units(header: dict[str, Any]) -> Units:
    stored = dict(header.get("units", {}))
    units = Units(stored.get("percent"), stored.get("log"))
    if not all(each is None or isinstance(each, bool) for each in units):
        raise ValueError(f"its units are {stored}")
    return units


def _read_fit(header: dict[str, Any], model: Model, archive: zipfile.ZipFile) -> FittedState:
    model = model.with_regressors(tuple(header["x"]), tuple(header["variance_x"]))
    if list(model.param_names) != header["parameters"]:
        raise ValueError(f"its parameters are {header['parameters']}, not {model.param_names}")
    likelihood = Likelihood(model, header["init"])
    fixed = tuple(header["fixed"])
    if header["variance_targeting"]:
        fixed += (TARGET,)
    engine = resolve_engine(header["engine"].replace("gpu", "auto"), None, likelihood)
    estimator = Estimator(
        likelihood, fixed, header["constraints"], engine, zeros=header.get("zeros", "auto")
    )
    names, dates = decode_index(header["series"]), decode_index(header["dates"])
    count = len(names)

    read = partial(read_array, archive)
    bounds, estimates = tuple(header["bounds"]), estimator.empty_estimates(count)
    estimates = estimates._replace(at_bound=np.zeros((count, len(bounds)), dtype=bool))
    arrays = estimates.to_stored()
    members = archive.namelist()
    for name in _saved_estimates(model):
        if name == "findings" and header["version"] == 1 and f"{name}.npy" not in members:
            continue
        arrays[name][:] = read(name, arrays[name].dtype.type, *arrays[name].shape)
    returns = read("returns", np.float64, count, len(dates))
    n_own = model.n_regressors if header.get("own_regressors") else 0
    regressors = read("regressors", np.float64, len(dates), model.n_regressors - n_own)
    if header.get("inputs", list(model.input_names)) != list(model.input_names):
        raise ValueError(f"its inputs are {header['inputs']}, not {model.input_names}")
    own = np.empty((*returns.shape, n_own + len(model.input_names)))
    data = Dataset(returns, names, dates, header["single"], regressors, own, units=_units(header))
    data = replace(data, blanks_padding=header.get("zeros") != "keep")
    if member_name := _inputs_member(data, model):
        data = replace(data, series_inputs=read(member_name, np.float64, *own.shape))
    split = header["rows_fitted"]
    times = data.rows.dates
    if times is not None and not times.dropna().is_monotonic_increasing:
        problem = "The dates of this fit do not ascend, so it was not fitted in order of time."
        warn(f"{problem} Fit it again.", DataWarning)
    later = (data.during(slice(split, None)),) if split < len(dates) else ()
    fitted = FittedState(data.during(slice(split)), estimator, estimates, later, None, bounds)
    if "all_returns.npy" in members:
        whole = replace(data, source=read("all_returns", np.float64, *returns.shape))
        fitted = replace(fitted, all_returns=whole)
    record = AsEstimated(estimates.nobs - sum(block.lengths for block in later), estimates.status)
    if "estimated_nobs.npy" in members:
        nobs = read("estimated_nobs", np.int64, count)
        record = AsEstimated(nobs, read("estimated_status", np.int8, count))
    return replace(fitted, _as_estimated=record)
