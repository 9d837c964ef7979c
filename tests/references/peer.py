"""Fitting one of our models with the `arch` package."""

import warnings

from arch import arch_model

import jaxvol as jv


def fit_with_arch(y, text):
    model = jv.Model.parse(text)
    mean, variance = model.mean, model.variance
    peer = arch_model(
        y,
        mean="AR" if mean.p else "Constant" if mean.intercept else "Zero",
        lags=list(mean.p) or 0,
        vol={jv.EGARCH: "EGARCH", jv.APARCH: "APARCH"}.get(type(variance), "GARCH"),
        p=len(variance.p),
        o=len(variance.p) if isinstance(variance, jv.GJR | jv.EGARCH | jv.APARCH) else 0,
        q=len(variance.q),
        dist=str(model.dist),
        rescale=False,
    )
    # Its optimiser's stray trial points overflow, which is no concern of ours.
    with warnings.catch_warnings(action="ignore"):
        return peer.fit(disp="off", show_warning=False)
