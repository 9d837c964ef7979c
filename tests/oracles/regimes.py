"""Regime models by enumeration of every path, and by plain loops. They have no regressors."""

from itertools import product

import numpy as np
from scipy import stats


class Regimes:
    """Reads a model's parameters. `form` is the model's term, and `b` the presample variance."""

    def __init__(self, form, k, params, y):
        self.form, self.k, self.params = form, k, params
        self.lags = sum(f"ar[{i}]" in params or f"ar[{i}]_1" in params for i in range(1, 9))
        self.y, self.days = y, range(self.lags, len(y))
        self.moves = self._moves()
        self.shares = np.linalg.matrix_power(self.moves, 100_000)[0]
        self.shares /= self.shares.sum()
        ar = np.array([self.shares @ self.each(f"ar[{i + 1}]") for i in range(self.lags)])
        mu = self.shares @ self.each("mu")
        self.centred = form == "swarch_cai" and "mu_1" in params
        mu *= 1 - ar.sum() if self.centred else 1
        self.b = np.mean([(y[t] - mu - ar @ y[:t][::-1][: self.lags]) ** 2 for t in self.days])

    def each(self, name):
        default = self.params.get(name, float(name == "g"))
        return np.array([self.params.get(f"{name}_{i + 1}", default) for i in range(self.k)])

    def _moves(self):
        if self.form == "mixture":
            return np.tile(self.each("weight"), (self.k, 1))
        if self.k == 2:
            p, q = self.params["p11"], self.params["p22"]
            return np.array([[p, 1 - p], [1 - q, q]])
        return np.array([[self.params[f"p{i}{j}"] for j in (1, 2, 3)] for i in (1, 2, 3)])

    def density(self, e, h):
        nu = self.params.get("nu")
        if nu is None:
            return stats.norm.pdf(e, scale=np.sqrt(h))
        return stats.t.pdf(e, nu, scale=np.sqrt(h * (nu - 2) / nu))

    def residuals(self, t):
        """Return each regime's residual, where no earlier regime matters."""
        lagged = (self.each(f"ar[{i}]") * self.y[t - i] for i in range(1, self.lags + 1))
        return self.y[t] - self.each("mu") - sum(lagged)

    def news(self, e, lag=1):
        """Return each regime's response to a residual, or with None to one before the sample."""
        alpha, gamma = self.each(f"alpha[{lag}]"), self.each(f"gamma[{lag}]")
        return (alpha + gamma / 2) * self.b if e is None else (alpha + gamma * (e < 0)) * e**2

    def enumerate(self, before):
        """Return the log-likelihood, and the predicted, filtered and smoothed probabilities.

        Every path also covers the `before` days ahead of the likelihood's first.
        """
        paths = np.array(list(product(range(self.k), repeat=before + len(self.days))))
        weights = self.shares[paths[:, 0]] * self.moves[paths[:, :-1], paths[:, 1:]].prod(axis=1)
        state = {
            t: paths[:, t - self.lags + before] for t in range(self.lags - before, len(self.y))
        }
        omega, g, mu = self.each("omega"), self.each("g"), self.each("mu")
        own = omega + self.news(None) + self.each("beta[1]") * self.b
        e, predicted, filtered = {}, [], []

        def probabilities(t):
            return np.bincount(state[t], weights, self.k) / weights.sum()

        for t in self.days:
            s = state[t]
            e[t] = self.residuals(t)[s]
            for i in range(1, self.lags + 1) if self.centred else ():
                e[t] = e[t] + self.each(f"ar[{i}]")[s] * mu[state[t - i]]
            h = own[s] if self.form == "msgarch" else omega[s]
            for lag in (1, 2) if self.form.startswith("swarch") else ():
                alpha, gamma = self.each(f"alpha[{lag}]")[0], self.each(f"gamma[{lag}]")[0]
                past = e.get(t - lag)
                news = (
                    self.news(None, lag)[0]
                    if past is None
                    else (alpha + gamma * (past < 0)) * past**2
                )
                h = h + (news / g[state[t - lag]] if alpha and self.form == "swarch" else news)
            own = omega + self.news(self.residuals(t)) + self.each("beta[1]") * own
            predicted.append(probabilities(t))
            weights = weights * self.density(e[t], g[s] * h)
            filtered.append(probabilities(t))
        smoothed = [probabilities(t) for t in self.days]
        return np.log(weights.sum()), np.array(predicted), np.array(filtered), np.array(smoothed)

    def gray(self):
        """Return the log-likelihood, the predictive variances and the filtered probabilities."""
        probabilities, e, mixed = self.shares, None, self.b
        total, variances, filtered = 0.0, [], []
        for t in self.days:
            h = self.each("g") * (self.each("omega") + self.news(e) + self.each("beta[1]") * mixed)
            residuals = self.residuals(t)
            means = self.y[t] - residuals
            mixed = probabilities @ (h + means**2) - (probabilities @ means) ** 2
            e, joint = probabilities @ residuals, probabilities * self.density(residuals, h)
            total += np.log(joint.sum())
            variances.append(mixed)
            filtered.append(joint / joint.sum())
            probabilities = filtered[-1] @ self.moves
        return total, np.array(variances), np.array(filtered)

    def dueker(self):
        """The same. In matrices, today's regime is the row and yesterday's the column."""
        g, omega, beta = self.each("g"), self.each("omega"), self.params["beta[1]"]
        last, e, collapsed = self.shares, None, self.b / (self.shares @ g)
        total, variances, filtered = 0.0, [], []
        for t in self.days:
            h = omega[:, None] + self.news(e) / g + beta * collapsed
            prior, e = self.moves.T * last, self.residuals(t)
            joint = prior * self.density(e[:, None], g[:, None] * h)
            total += np.log(joint.sum())
            joint, today = joint / joint.sum(), prior.sum(axis=1)
            variances.append(np.sum(prior * g[:, None] * h) + today @ e**2 - (today @ e) ** 2)
            last = joint.sum(axis=1)
            by_today = (joint * h).sum(axis=1) / last
            collapsed = by_today if self.form == "swgarch_cai" else joint.sum(axis=0) @ h[0]
            filtered.append(last)
        return total, np.array(variances), np.array(filtered)
