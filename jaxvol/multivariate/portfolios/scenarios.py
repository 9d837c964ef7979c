"""A portfolio's profit over several periods, along simulated paths of all its holdings."""

from collections.abc import Callable

import numpy as np

from jaxvol._util.limits import require_cells
from jaxvol._util.progress import progress_bar
from jaxvol._util.typing import Floats
from jaxvol.forecasting.simulated_paths import PATHS_FOR_TAILS, path_count
from jaxvol.multivariate.portfolios.holdings import Holdings
from jaxvol.multivariate.simulation import ResidualSampler, path_chunks, through_margins

_MIN_PATHS, _USUAL_CELLS = 2**13, 5 * 10**7

# From a number of paths to their residuals (path x step x series), and a factor for path x step.
Sampler = Callable[[int], tuple[Floats, Floats]]


def scenario_count(n_paths: int | None, horizon: int, size: int) -> int:
    usual = int(np.clip(_USUAL_CELLS // (horizon * size), _MIN_PATHS, PATHS_FOR_TAILS))
    count = path_count(n_paths, horizon, usual)
    require_cells(holdings=size, n_paths=count, horizon=horizon)
    return count


def simulated_profits(
    holdings: Holdings, horizon: int, n_paths: int, seed: int, *, historical: bool
) -> Floats:
    """Return each path's profit from buying now and holding."""
    rng, regressors = np.random.default_rng(seed), holdings.regressors(horizon)
    draw = (_from_history if historical else _from_model)(holdings, horizon, rng)
    profits = np.empty(n_paths)
    with progress_bar("auto", "paths", n_paths) as advance, np.errstate(all="ignore"):
        for some in path_chunks(n_paths, horizon, len(holdings.series)):
            z, factors = draw(some.stop - some.start)
            returns, _, means = through_margins(
                holdings.state.margins, holdings.series, z, regressors, rng
            )
            if historical:
                returns = means + (returns - means) * factors.T
            profits[some] = holdings.weights @ holdings.units.compounded(returns, axis=1)
            advance(some.stop)
    return profits


def _from_model(holdings: Holdings, horizon: int, rng: np.random.Generator) -> Sampler:
    sampler = ResidualSampler.of(holdings.filter, holdings.state.dynamics.nu, holdings.state.n_rows)
    return lambda count: (sampler.draw(horizon, count, rng), np.ones(()))


def _from_history(holdings: Holdings, horizon: int, rng: np.random.Generator) -> Sampler:
    """Filtered historical simulation (Barone-Adesi, Giannopoulos and Vosper, 1999).

    Whole days are resampled. A day's returns are scaled from the correlations of that day to those
    forecast, as they bear on this portfolio.
    """
    (z, days), correlations, exposures = holdings.history, holdings.filter, holdings.exposures
    shocks = correlations.news[0].shocks
    missing = np.isnan(z)
    z = np.where(missing, shocks.drawn(rng), z)[:, days]
    z = np.ascontiguousarray(z.T)
    variances = correlations.variances(exposures[:, None].repeat(len(days) + 1, axis=1))
    weights = holdings.state.dynamics.persistence ** np.arange(horizon)
    ahead = weights * variances[-1] + (1 - weights) * (
        exposures @ correlations.long_run @ exposures
    )

    def draw(count: int) -> tuple[Floats, Floats]:
        # Each step takes the days equally often.
        strata = (np.arange(count)[:, None] + rng.random(horizon)) / count
        chosen = rng.permutation(len(z))[rng.permuted((strata * len(z)).astype(int), axis=0)]
        return z[chosen], np.sqrt(ahead / variances[:-1][days][chosen])

    return draw
