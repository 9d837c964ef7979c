"""From fitted margins to a fitted covariance model, and on to later or revised margins."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxvol._util.progress import progress_bar
from jaxvol._util.ragged import row_chunks
from jaxvol._util.status import succeeded
from jaxvol._util.typing import Floats, Mask
from jaxvol._util.validation import MAX_SERIES_IN_COVARIANCE
from jaxvol.data.units import Units
from jaxvol.estimation.fitted_state import FittedState
from jaxvol.multivariate.estimation import Blocks, choose_pairs, estimate, pair_blocks, whole_block
from jaxvol.multivariate.exclusions import (
    DUPLICATE,
    NO_OVERLAP,
    duplicates,
    in_own_order,
    largest_linked_group,
    unusable,
    warn_of_disjoint_pairs,
    warn_of_exclusions,
)
from jaxvol.multivariate.recursion import MAX_PERSISTENCE, MAX_UNROLLED
from jaxvol.multivariate.settings import Settings
from jaxvol.multivariate.state import CovarianceState, NoForecastError, Universe, std_residuals
from jaxvol.multivariate.targets import Pairwise, Scaling, Target, asymmetry_bound
from jaxvol.univariate.updating import with_stated_units
from jaxvol.warnings import ConvergenceWarning, DataWarning, printable, some_of, warn


class _Targeted(NamedTuple):
    universe: Universe
    residuals: Floats
    z: Floats
    pairwise: Pairwise


def require_size(count: int, settings: Settings) -> None:
    if count > MAX_SERIES_IN_COVARIANCE:
        raise ValueError(
            f"There are {count:,} series, and the limit of a covariance matrix is "
            f"{MAX_SERIES_IN_COVARIANCE:,}. Give only those that you may hold."
        )
    settings.is_full(count)  # Refuses a full likelihood of too many series.


def fit_second_stage(
    margins: FittedState, settings: Settings, progress: bool | str, *, min_size: int
) -> CovarianceState:
    """Run `second_stage` for a user: with a progress bar, and warnings about its result."""
    if not margins.data.synchronous:
        raise ValueError("These series share no calendar, so they have no covariance.")
    margins = with_stated_units(margins, Units(settings.percent))
    with progress_bar(progress, f"{settings.model} correlations", 1) as advance:
        state = second_stage(margins, settings, min_size=min_size)
        advance(1)
    warn_of_exclusions(margins.data.names, state.reasons)
    warn_of_disjoint_pairs(margins.data.names[state.universe.members], state.residuals)
    if not succeeded(state.second_stage.status):
        warn(
            f"The search for the {settings.model} parameters ended as "
            f"{state.second_stage.status.label!r}. Look for outliers, or use model='ewma'.",
            ConvergenceWarning,
        )
    size, days = len(state.universe.members), np.count_nonzero(margins.data.observed)
    if settings.shrinkage == "none" and 2 * size > days:
        warn(
            f"Without shrinkage, the correlations of {size:,} series over {days:,} days are nearly "
            "singular, so that some portfolios seem to have no risk. Use shrinkage='nonlinear'.",
            DataWarning,
        )
    return state


def second_stage(
    margins: FittedState, settings: Settings, *, min_size: int = 1, with_errors: bool = True
) -> CovarianceState:
    """Estimate the targets by moments, and then the dynamics by maximum likelihood.

    Without `with_errors` there are no standard errors, and the log-likelihood is left as that of
    the standardised residuals.
    """
    universe, residuals, z, pairwise = _targeted(margins, settings, min_size)
    size, observed = len(z), ~np.isnan(z)
    fixed, is_full, pilot = settings.fixed(size), settings.is_full(size), None
    if is_full:
        if size > MAX_UNROLLED:
            pilot = _pairs(z, pairwise, settings)
        news = universe.filter(residuals, fixed).news
        blocks = whole_block(observed, [n.shocks for n in news], [n.target for n in news])
    else:
        blocks = _pairs(z, pairwise, settings)
    if settings.asymmetric:
        blocks = blocks._replace(bound=max(blocks.bound, _bound(universe)))
    engine = margins.estimator.engine
    stage = estimate(blocks, pilot, settings.free(size), fixed, engine, with_errors=with_errors)
    if with_errors:
        log_jacobian = _log_jacobian(margins, universe, blocks, observed)
        stage = stage._replace(loglik=stage.loglik - log_jacobian)
    state = CovarianceState(margins, settings, universe, stage._replace(full=is_full))
    vars(state)["residuals"] = residuals  # Fills the cached property.
    return state


def _pairs(z: Floats, pairwise: Pairwise, settings: Settings) -> Blocks:
    if not len(pairs := choose_pairs(pairwise)):
        raise NoForecastError("The series share too few dates. Check their calendars.")
    return pair_blocks(z, pairs, asymmetric=settings.asymmetric)


def _log_jacobian(
    margins: FittedState, universe: Universe, blocks: Blocks, observed: Mask
) -> float:
    """Return the sum of the log standard deviations of the returns in the blocks' likelihood."""
    total = 0.0
    for some in row_chunks(*blocks.days.shape):
        places = blocks.members[some]
        sd = margins.paths.volatility[universe.members[places]]
        counted = observed[places] & blocks.days[some, None]
        total += np.log(np.where(counted, sd * universe.scaling.scale[places, None], 1.0)).sum()
    return total


def carried_over(state: CovarianceState, margins: FittedState) -> CovarianceState:
    """Return the state on revised margins. If any series joins, the targets are estimated again."""
    before, now = state.universe.reasons, unusable(margins, state.settings.min_obs)
    reasons = np.concatenate([before, now[len(before) :]])
    outside = np.ones(len(now), dtype=bool)
    outside[state.universe.members] = False
    repeats = np.array([reason.startswith(DUPLICATE) for reason in reasons])
    if not np.any(outside & ~repeats & (now == "")):
        return replace(state, margins=margins, universe=state.universe._replace(reasons=reasons))
    require_size(len(now), replace(state.settings, likelihood="auto"))
    universe, dynamics = _targeted(margins, state.settings, 1).universe, state.dynamics
    if state.settings.asymmetric:
        room = max(MAX_PERSISTENCE - dynamics.a - dynamics.b, 0.0)
        dynamics = dynamics._replace(g=min(dynamics.g, room / _bound(universe)))
    stage = state.second_stage._replace(dynamics=dynamics)
    return CovarianceState(margins, state.settings, universe, stage)


def _bound(universe: Universe) -> float:
    return float(asymmetry_bound(*(target.matrix for target in universe.targets)))


def _no_overlap(names: pd.Index, linked: Mask) -> str:
    """Return why the series that are not `linked` are left out, or raise unless they are fewer."""
    remedy = "Put all series on one calendar, with the same time stamps."
    inside, outside = some_of(list(names[linked])), some_of(list(names[~linked]))
    if 2 * linked.sum() <= len(linked):
        raise NoForecastError(
            f"The returns of {inside} share too few dates with those of {outside}, so their "
            f"correlation cannot be estimated. {remedy}"
        )
    return f"{NO_OVERLAP}: it shares too few dates with {inside} for a correlation. {remedy}"


def _targeted(margins: FittedState, settings: Settings, min_size: int) -> _Targeted:
    """Choose the members, without duplicates, and estimate their long-run matrices."""
    reasons, names = unusable(margins, settings.min_obs), margins.data.names
    while True:
        members = in_own_order(margins, np.flatnonzero(reasons == ""))
        if len(members) < min_size:
            examples = [
                f"{printable(names[i])} is {reasons[i]}" for i in np.flatnonzero(reasons).tolist()
            ]
            raise NoForecastError(
                f"A covariance needs at least {min_size} series, and {len(members)} of "
                f"{len(names):,} can be used. {' '.join(examples[:3]) or 'Give more columns.'}"
            )
        residuals, returns = std_residuals(margins, members), margins.data.values
        scaling = Scaling.of(residuals, (returns != 0)[members])
        pairwise = Pairwise.of(z := scaling.apply(residuals))
        if not (linked := largest_linked_group(pairwise.overlap)).all():
            reasons[members[~linked]] = _no_overlap(names[members], linked)
            continue
        if not (repeats := duplicates(returns, members, pairwise.correlation)):
            break
        for later, (earlier, factor) in repeats.items():
            twin = printable(names[members[earlier]])
            reasons[members[later]] = (
                f"{DUPLICATE}: it repeats {twin}, times {factor:.6g}. Hold that, with its "
                "weight so multiplied."
            )
    targets = [Target.of_residuals(z, pairwise, settings.shrinkage)]
    if settings.asymmetric:
        targets.append(Target.of_negative_parts(z, settings.shrinkage))
    return _Targeted(Universe(members, reasons, scaling, tuple(targets)), residuals, z, pairwise)
