"""Realised GARCH as a plain loop, from Hansen, Huang and Shek (2012)."""

import math

import numpy as np
from scipy import stats


def realised_garch(p, residuals, measure, *, shifts=None, fixed_start=False):
    """Return the variances, and the log-likelihoods of the returns and of the log measure.

    With `fixed_start` the first variances are the mean square, as in rugarch. Otherwise the
    presample ones are, and the presample measures are what those imply.
    """
    gammas, betas = (
        {int(name[len(stem) + 1 : -1]): x for name, x in p.items() if name.startswith(f"{stem}[")}
        for stem in ("gamma", "beta")
    )
    first, lags = math.log(np.mean(np.square(residuals))), max([*gammas, *betas])
    log_h, log_x = [first] * lags, [p["xi"] + p["phi"] * first] * lags
    z, u = [], []
    for t, (e, x) in enumerate(zip(residuals, measure, strict=True)):
        level = p["omega"] + (0 if shifts is None else shifts[t])
        level += sum(b * log_h[-i] for i, b in betas.items())
        level += sum(g * log_x[-j] for j, g in gammas.items())
        level = first if fixed_start and t < lags else level
        z.append(e / math.exp(level / 2))
        shock = z[-1] if x > 0 else min(max(z[-1], -5), 5)
        mean = p["xi"] + p["phi"] * level + p["tau[1]"] * shock + p["tau[2]"] * (shock**2 - 1)
        log_h.append(level)
        log_x.append(math.log(x) if x > 0 else mean)
        if x > 0:
            u.append(log_x[-1] - mean)
    levels = np.array(log_h[lags:])
    law = stats.t(p["nu"], scale=math.sqrt(1 - 2 / p["nu"])) if "nu" in p else stats.norm()
    of_returns = np.sum(law.logpdf(z) - levels / 2)
    return np.exp(levels), of_returns, stats.norm(scale=p["sigma_u"]).logpdf(u).sum()
