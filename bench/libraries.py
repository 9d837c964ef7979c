"""One fit, standard errors included, by each library. Each is imported only when it is used.

`python -m bench.libraries LIBRARY MODEL RETURNS.npy [ENGINE]` fits once, to time a cold start.
"""

import multiprocessing
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing.synchronize import Barrier
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import jaxvol as jv
from bench.cases import CASES, Case

Floats = NDArray[np.float64]


class Outcome(NamedTuple):
    """A peer's result for one series. Its parameters are in jaxvol's order."""

    loglik: float
    converged: bool
    params: Floats | None
    std_errors: Floats | None


Peer = Callable[[Case, Floats], Outcome]


def fit_jaxvol(
    case: Case,
    returns: Any,
    threads: int | None = None,
    fixed: Any = None,
    engine: str = "simd",
) -> "jv.Fit":
    with warnings.catch_warnings(action="ignore", category=jv.JaxvolWarning):
        fit = jv.fit(
            returns,
            case.text,
            fixed=fixed,
            init="backcast",
            zeros="keep",  # As the peers do.
            engine=engine,
            threads=threads,
            progress=False,
        )
    fit.std_errors()
    return fit


def evaluate_jaxvol(model: "jv.Model", returns: Any, params: Any) -> "jv.Fit":
    """Evaluate a peer's estimates under jaxvol's likelihood."""
    # One estimate outside its domain would make `filter` refuse the whole table.
    low, high = np.array([parameter.domain for parameter in model.parameters]).T
    valid = params.where((params > low) & (params < high))
    with warnings.catch_warnings(action="ignore", category=jv.JaxvolWarning):
        return jv.filter(returns, model, valid, init="backcast", zeros="keep", progress=False)


def fit_arch(case: Case, returns: Floats) -> Outcome:
    from arch import arch_model

    result = arch_model(returns, rescale=False, **case.arch).fit(disp="off", show_warning=False)
    try:
        errors = result.std_err.to_numpy()
    except np.linalg.LinAlgError:
        errors = None
    converged = result.convergence_flag == 0
    return Outcome(result.loglikelihood, converged, result.params.to_numpy(), errors)


def fit_scivol(case: Case, returns: Floats) -> Outcome:
    import scivol

    assert case.scivol is not None
    variance, dist = case.scivol
    model = getattr(scivol, variance)(1, 1) + getattr(scivol, dist)()
    # Its normal GARCH gives standard errors only under "qmle", which finds the same estimates.
    method = "qmle" if case.scivol == ("GARCH", "Normal") else "mle"
    mean = returns.mean()
    result = model.fit(returns - mean, method=method)
    params = np.r_[mean, result.params]
    return Outcome(result.log_likelihood, result.converged, params, result.std_errors)


PEERS: dict[str, Peer] = {"arch": fit_arch, "scivol": fit_scivol}


def run_peer(
    peer: Peer, case: Case, series: Sequence[Floats], cores: int
) -> tuple[list[Outcome], float]:
    """Fit every series, with one warm process a core. Return the outcomes and the seconds."""
    fit = partial(_attempt, peer, case)
    if cores == 1:
        peer(case, _warm_up_series())
        started = time.perf_counter()
        return [fit(returns) for returns in series], time.perf_counter() - started

    context = multiprocessing.get_context("spawn")  # A fork is unsafe once JAX has threads.
    arguments = (peer, case, context.Barrier(cores))
    with ProcessPoolExecutor(cores, context, _warm_up, arguments) as pool:
        list(pool.map(abs, range(cores)))  # Starts the workers, and returns once all are warm.
        started = time.perf_counter()
        outcomes = list(pool.map(fit, series, chunksize=max(len(series) // (16 * cores), 1)))
        return outcomes, time.perf_counter() - started


def _attempt(peer: Peer, case: Case, returns: Floats) -> Outcome:
    try:
        with warnings.catch_warnings(action="ignore"):
            return peer(case, returns)
    except (ArithmeticError, RuntimeError, ValueError):
        return Outcome(np.nan, False, None, None)


def _warm_up_series() -> Floats:
    days = np.arange(1_000)
    return np.random.default_rng(0).standard_t(8, len(days)) * np.exp(np.sin(days / 40) / 2)


def _warm_up(peer: Peer, case: Case, everyone: Barrier) -> None:
    peer(case, _warm_up_series())
    everyone.wait()


if __name__ == "__main__":
    library, model, path, *rest = sys.argv[1:]
    if library == "jaxvol":
        fit_jaxvol(CASES[model], np.load(path), engine=rest[0] if rest else "simd")
    else:
        _attempt(PEERS[library], CASES[model], np.load(path))
