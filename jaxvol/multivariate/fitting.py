"""`fit_covariance`: the two-stage estimation of a DCC model and its relatives."""

from typing import Any

from jaxvol.models.model import Model, as_model
from jaxvol.multivariate.result import Covariance
from jaxvol.multivariate.settings import Settings
from jaxvol.multivariate.two_stage import fit_second_stage, require_size
from jaxvol.univariate.fitting import as_dataset, fit
from jaxvol.univariate.result import Fit

DEFAULT_MARGINS = "garch(1,1)"


def fit_covariance(
    data: Any,
    model: str = Settings.model,
    margins: Model | str = DEFAULT_MARGINS,
    shrinkage: str = Settings.shrinkage,
    likelihood: str = Settings.likelihood,
    dist: str = Settings.dist,
    *,
    decay: float = Settings.decay,
    min_obs: int = Settings.min_obs,
    percent: bool | None = None,
    progress: bool | str = "auto",
    **settings: Any,
) -> Covariance:
    """Fit a conditional covariance in two stages: each series alone, and then their correlations.

    Series may start, stop and have gaps anywhere. One that cannot be used is listed in `excluded`.

    Args:
        data: Returns, as in `fit`; or a `Fit`, to use as the margins.
        model: "dcc" (Engle, 2002), "adcc" (with asymmetry), "ccc" (constant) or "ewma".
        margins: The model of each series.
        shrinkage: Of the long-run correlations: "nonlinear" (Ledoit and Wolf, 2022), "linear"
            (towards the identity) or "none".
        likelihood: "full", "composite" (of pairs), or "auto": full for up to 6 series.
        dist: The errors' joint distribution: "normal" or "t".
        decay: For "ewma", the weight of each day against the next.
        min_obs: A series with fewer returns is excluded.
        percent: Whether the returns are in per cent, for the portfolios and plots of this model.
            By default, the units that the data carry from `read_returns`.
        progress, settings: As in `fit`, for the margins.

    Returns:
        A `Covariance`, with the `params`, the `margins`, and forecasts of the matrix.

    References:
        Engle (2002) for DCC, Cappiello, Engle and Sheppard (2006) for its asymmetry, and Pakel,
        Shephard, Sheppard and Engle (2021) for the composite likelihood.

    Examples:
        Three series share a factor, which gives each pair a correlation of about a half.

        >>> import jaxvol as jv
        >>> garch = {"mu": 0.0, "omega": 0.05, "alpha[1]": 0.1, "beta[1]": 0.85}
        >>> y = jv.simulate("garch", garch, 1000, 4, seed=0).returns
        >>> returns = y.iloc[:, 1:].add(y.iloc[:, 0], axis=0).set_axis(["A", "B", "C"], axis=1)
        >>> cov = jv.fit_covariance(returns)
        >>> list(cov.params.index)
        ['a', 'b']
        >>> round(float(cov.correlation_history().mean()), 1)
        0.5
    """
    chosen = Settings(model, shrinkage, likelihood, dist, decay, min_obs, percent)
    if isinstance(data, Fit):
        if settings or as_model(margins) not in (as_model(DEFAULT_MARGINS), data.model):
            raise ValueError(
                f"data is a fit of {data.model}, which serves as the margins. Leave out "
                f"{', '.join(settings) or 'margins'}, or give the returns."
            )
        require_size(len(data), chosen)
        return Covariance(fit_second_stage(data._fitted.latest, chosen, progress, min_size=2))
    dataset = as_dataset(data, settings.get("zeros"))
    require_size(len(dataset.names), chosen)
    first = fit(dataset, margins, progress=progress, **settings)
    return Covariance(fit_second_stage(first._fitted, chosen, progress, min_size=2))
