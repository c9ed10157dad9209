"""Any model by dense matrices, from the manual's definitions. It reads the spec's keys and the
table in input order, and shares no arithmetic with the package."""

import numpy as np
import pandas as pd
from scipy import linalg, special, stats

from tests.backends.reference import autocorrelations

INVERSE_LINKS = {
    "logit": special.expit,
    "probit": special.ndtr,
    "cloglog": lambda eta: -np.expm1(-np.exp(eta)),
}
GAMMA = {"gamma": [2.5, 0.75]}
FAMILIES = {
    "logit": {"family": "binomial", "min_trials": 2},
    "probit": {"family": "binomial", "link": "probit"},
    "cloglog": {"family": "binomial", "link": "cloglog", "failures": "unmethylated"},
    "bernoulli": {"family": "binomial", "successes": "any", "trials": 1},
    "errors": {"family": "binomial", "error_rates": [0.03, 0.05]},
    "beta-binomial": {"family": "beta-binomial", "concentration": {"gamma": [4, 0.5]}},
    "beta-binomial with errors": {
        "family": "beta-binomial",
        "link": "probit",
        "concentration": 6.0,
        "error_rates": [0.04, 0.02],
    },
    "poisson": {"family": "poisson", "value": "methylated", "exposure": "total"},
    "negative-binomial": {
        "family": "negative-binomial",
        "value": "methylated",
        "exposure": "total",
        "size": GAMMA,
    },
    "gaussian": {"family": "gaussian", "value": "y", "precision": {"half_normal": 2}},
    "known sd": {"family": "gaussian", "value": "y", "sd": "sd"},
}
_ALONG = {"over": "t", "by": "side"}
TERMS = {
    "noise": {"kind": "iid", "precision": {"pc": [1.5, 0.05]}},
    "grouped": {"kind": "iid", "group": "g", "precision": {"half_cauchy": 1}},
    "nested": {"kind": "iid", "group": ["g", "h"], "precision": GAMMA},
    "crossed": {"kind": "iid", "group": "h", "precision": 2.0},
    "slope": {"kind": "iid", "group": "h", "times": "u", "precision": {"half_normal": 1}},
    "by_row": {"kind": "iid", "times": "v", "precision": 3.0},
    "correlated": {"kind": "iid", "group": "g", "times": ["1", "u"]},
    "three": {
        "kind": "iid",
        "group": "h",
        "times": ["1", "u", "v"],
        "precision": {"wishart": [5, 0.7]},
    },
    "rw1": {"kind": "rw1", "over": "pos", "by": "side", "precision": GAMMA, "start_sd": 2},
    "varying": {"kind": "rw1", "over": "pos", "times": "v", "precision": 4.0},
    "rw1_cycle": {"kind": "rw1", **_ALONG, "cyclic": True, "precision": GAMMA},
    "rw2": {"kind": "rw2", **_ALONG, "precision": {"gamma": [4, 0.2]}, "start_sd": 1},
    "rw2_cycle": {"kind": "rw2", "over": "t", "cyclic": True, "precision": 5.0},
    "seasonal": {"kind": "seasonal", **_ALONG, "period": 4, "start_sd": 1, "precision": GAMMA},
    "ou": {"kind": "ou", "by": "side", "precision": GAMMA},
    "long": {"kind": "ou", "precision": 2.0, "decay": 0.01},
    "ar2": {"kind": "ar", "order": 2, "over": "t", "precision": GAMMA},
    "ar3": {"kind": "ar", "pacf": [0.7, -0.3, 0.2], "by": "side", "precision": GAMMA},
    "matern32": {"kind": "matern32", "by": "side", "precision": GAMMA},
}
COVARIATES = {
    "plain": {"formula": "u + v", "precision": 0.5, "intercept": {"precision": 0.3}},
    "shared": {"formula": "u", "precision": GAMMA, "mean": 0.3, "intercept": {"precision": 0.5}},
    "by term": {
        "formula": "u + v",
        "offset": "log(sd)",
        "mean": {"v": -0.4},
        "precision": {"u": 4, "v": 0.7},
        "intercept": {"mean": -0.5, "precision": 1},
    },
}


def table(n=30, seed=0):
    """Unsorted, with replicates, gaps in `t`, and unfitted rows, some of them first in a
    segment."""
    rng = np.random.default_rng(seed)
    pos, total = np.cumsum(rng.integers(0, 4, n)), rng.integers(2, 9, n)
    total[[0, 1, 7, n - 1]] = 0
    count = np.where(total > 0, rng.binomial(total, 0.4), np.nan)
    sites = pd.DataFrame(
        {
            "pos": pos,
            "t": pos // 5 + pos // 20,
            "side": rng.choice(["+", "-"], n),
            "g": rng.choice(list("abcde"), n),
            "h": rng.permutation(np.arange(n) % 3),
            "total": total,
            "methylated": count,
            "unmethylated": total - count,
            "any": np.minimum(count // 3, 1),
            "y": np.where(total > 0, rng.normal(1, 1, n), np.nan),
            "sd": rng.uniform(0.5, 1.5, n),
            "u": rng.normal(size=n),
            "v": rng.normal(size=n),
        }
    )
    return sites.sample(frac=1, random_state=seed).reset_index(drop=True)


def tables(family, terms, covariates="plain"):
    latent = [TERMS[name] | {"name": name} for name in terms]
    return {"response": FAMILIES[family], "covariates": COVARIATES[covariates], "latent": latent}


class Dense:
    """At one value of the free hyperparameters, on their internal scale."""

    def __init__(self, model, sites, theta=()):
        self.model, self.sites, self.theta = model, sites, np.asarray(theta)
        self.fitted = sites["total"].to_numpy() > 0
        self.hyper, free = {}, iter(theta)
        for each in model.hyperparameters():
            value = each.fixed
            if value is None:
                value = np.exp(next(free)) if each.scale == "log" else np.tanh(next(free) / 2)
            self.hyper[each.name] = value

        prior = model.covariates
        self.x = np.column_stack([np.ones(len(sites)), *(sites[t.name] for t in prior.terms)])
        by_term = [
            [
                dict(given).get(t.name, usual) if isinstance(given, tuple) else same
                for t in prior.terms
            ]
            for given, usual, same in (
                (prior.mean, 0.0, prior.mean),
                (prior.precision, 0.001, self.hyper["covariates.precision"]),
            )
        ]
        self.means = np.append(prior.intercept_mean, by_term[0])
        self.variances = 1 / np.append(prior.intercept, by_term[1])
        self.mean = self.x @ self.means + (np.log(sites["sd"].to_numpy()) if prior.offset else 0)
        self.parts = {term.name: self._covariance(term) for term in model.latent}
        self.covariance = sum(self.parts.values(), (self.x * self.variances) @ self.x.T)

    def _covariance(self, term):
        sites, keys = self.sites, list(getattr(term, "by", getattr(term, "group", ())))
        level = sites.groupby(keys).ngroup().to_numpy() if keys else np.zeros(len(sites), int)
        times = [np.ones(len(sites)) if c == "1" else sites[c] for c in term.times or ["1"]]
        times = np.column_stack(times)
        if term.kind == "iid":
            same = level[:, None] == level if keys else np.eye(len(sites))
            return same * (times @ np.linalg.inv(self.precision_matrix(term)) @ times.T)
        matrix = np.zeros((len(sites),) * 2)
        for own in np.unique(level)[:, None] == level:
            position = sites[term.over].to_numpy()
            matrix[np.ix_(own, own)] = self._kernel(term, position[own], self.fitted[own], position)
        return matrix * (times @ times.T)

    def precision_matrix(self, term):
        own = [value for name, value in self.hyper.items() if name.startswith(f"{term.name}.")]
        k = max(len(term.times), 1)
        r, partial = np.eye(k), -np.array(own[k:])
        r[0, 1:] = r[1:, 0] = partial[: k - 1]
        if k == 3:
            a, b, given_first = partial
            r[1, 2] = r[2, 1] = a * b + given_first * np.sqrt((1 - a * a) * (1 - b * b))
        return r * np.sqrt(np.outer(own[:k], own[:k]))

    def _kernel(self, term, position, fitted, everywhere):
        variance = 1 / self.hyper[f"{term.name}.precision"]
        distance = np.abs(position[:, None] - position)
        if term.kind in ("ou", "matern32"):
            d = self.hyper[f"{term.name}.decay"] * distance
            return variance * np.exp(-d) * (1 + d * (term.kind == "matern32"))
        if term.kind == "ar":
            step = np.unique(position, return_inverse=True)[1]
            pacf = [self.hyper[f"{term.name}.pacf{k + 1}"] for k in range(term.order)]
            return variance * autocorrelations(pacf, step.max() + 1)[np.abs(step[:, None] - step)]
        if getattr(term, "cyclic", False):
            n, step = np.ptp(everywhere) + 1, position - everywhere.min()
            differences = np.eye(n) - np.roll(np.eye(n), 1, axis=1)
            differences = np.linalg.matrix_power(differences, int(term.kind[-1]))
            less_first = (np.eye(n) - np.eye(n)[0])[step] @ np.linalg.pinv(differences)
            return term.start_sd**2 + variance * less_first @ less_first.T
        if term.kind == "rw1":
            out = np.abs(position - position[fitted].min())
            return term.start_sd**2 + variance * (out[:, None] + out - distance) / 2
        # Rows of independent normals: the starting values, then the differences or the sums.
        n, step = np.ptp(position) + 1, position - position.min()
        taps = [1, -2, 1] if term.kind == "rw2" else [1] * term.period
        rows, count = linalg.toeplitz(np.append(taps, np.zeros(n))[:n], np.eye(n)[0]), len(taps) - 1
        rows[:count] = np.eye(n)[:count]
        if term.kind == "rw2":
            rows[1, 0] = -1
        root = np.linalg.inv(rows)[step]
        return (root * np.where(np.arange(n) < count, term.start_sd**2, variance)) @ root.T

    def log_hyperprior(self):
        total = 0.0
        free = [each for each in self.model.hyperparameters() if each.fixed is None]
        for each, t in zip(free, self.theta, strict=True):
            a, b, sd = *(*each.parameters, None)[:2], np.exp(-t / 2)
            if each.prior == "gamma":
                total += stats.gamma.logpdf(np.exp(t), a, scale=1 / b) + t
            elif each.prior == "normal":
                total += stats.norm.logpdf(t, a, np.sqrt(b))
            elif each.prior == "beta":
                p = special.expit(t)
                total += stats.beta.logpdf(p, a, a) + np.log(p * (1 - p))
            else:
                shape = {"pc": stats.expon, "half_normal": stats.halfnorm}.get(each.prior)
                scale = -a / np.log(b) if each.prior == "pc" else a
                total += (shape or stats.halfcauchy).logpdf(sd, scale=scale) + np.log(sd / 2)
        return total

    def log_likelihood(self, eta):
        """Of each fitted row, on the last axis."""
        family, rows = self.model.response, self.sites[self.fitted]
        y, n = rows[family.columns[0]].to_numpy(), rows["total"].to_numpy()
        if family.family == "gaussian":
            sd = rows["sd"].to_numpy() if family.sd else self.hyper["response.precision"] ** -0.5
            return stats.norm.logpdf(y, eta, sd)
        if family.family == "poisson":
            return stats.poisson.logpmf(y, n * np.exp(eta))
        if family.family == "negative-binomial":
            k = self.hyper["response.size"]
            return stats.nbinom.logpmf(y, k, k / (k + n * np.exp(eta)))
        (a, b), p = family.error_rates or (0, 0), INVERSE_LINKS[family.link](eta)
        n = 1 if family.trials == 1 else n
        if family.family == "binomial":
            return stats.binom.logpmf(y, n, a + (1 - a - b) * p)
        # The mean of (a + s p)^y (b + s q)^(n - y) under the beta distribution, term by term.
        c, s, total = self.hyper["response.concentration"], 1 - a - b, 0.0
        for i, j in np.ndindex(int(y.max()) + 1, int((n - y).max()) + 1):
            weight = special.comb(y, i) * special.comb(n - y, j) * s ** (i + j)
            weight = weight * a ** np.maximum(y - i, 0) * b ** np.maximum(n - y - j, 0)
            moment = special.poch(c * p, i) * special.poch(c * (1 - p), j) / special.poch(c, i + j)
            total = total + weight * moment
        return np.log(special.comb(n, y) * total)

    def mode(self):
        """eta at the fitted rows is mean + root z: the mode of z, its Hessian, and that root."""
        values, vectors = np.linalg.eigh(self.covariance[np.ix_(self.fitted, self.fitted)])
        root, z = vectors * np.sqrt(values.clip(0)), np.zeros(len(values))
        for _ in range(500):
            eta = self.mean[self.fitted] + root @ z
            far_below, below, at, above, far_above = self.log_likelihood(
                eta + 0.01 * np.arange(-2, 3)[:, None]
            )
            slope = (8 * (above - below) - far_above + far_below) / 0.12
            weight = (30 * at - 16 * (above + below) + far_above + far_below) / 12e-4
            safe = np.eye(len(z)) + (root.T * weight.clip(0)) @ root
            step = np.linalg.solve(safe, slope @ root - z)
            if (longest := np.abs(root @ step).max()) < 1e-7:
                return z, np.eye(len(z)) + (root.T * weight) @ root, root
            z += step / max(longest, 1.0)
        raise AssertionError("the reference found no mode")

    def laplace(self):
        """log p(y, theta), which is exact for a normal likelihood."""
        z, hessian, root = self.mode()
        value = self.log_likelihood(self.mean[self.fitted] + root @ z).sum() + self.log_hyperprior()
        return value - (z @ z + np.linalg.slogdet(hessian)[1]) / 2

    def sampled(self, rng, count=40_000):
        """log p(y, theta) by importance sampling around the mode, and its standard error."""
        z, hessian, root = self.mode()
        proposal = stats.multivariate_t(z, np.linalg.inv(hessian), df=30)
        draws = proposal.rvs(count, random_state=rng)
        with np.errstate(all="ignore"):
            logs = self.log_likelihood(self.mean[self.fitted] + draws @ root.T).sum(axis=1)
        logs = np.nan_to_num(logs, nan=-np.inf) - proposal.logpdf(draws)
        logs += stats.norm.logpdf(draws).sum(axis=1)
        weights = special.softmax(logs) * count
        value = special.logsumexp(logs) - np.log(count) + self.log_hyperprior()
        return value, weights.std() / np.sqrt(count)

    def gain(self, covariance):
        """Under a normal likelihood, the posterior mean and covariance of quantities of prior mean
        zero, from (their own covariance, that with eta)."""
        (own, with_eta), fitted, family = covariance, self.fitted, self.model.response
        noise = self.sites["sd"][fitted] ** 2 if family.sd else 1 / self.hyper["response.precision"]
        marginal = self.covariance[np.ix_(fitted, fitted)] + np.eye(fitted.sum()) * np.asarray(
            noise
        )
        gain = np.linalg.solve(marginal, with_eta[:, fitted].T).T
        residual = (self.sites["y"].to_numpy() - self.mean)[fitted]
        return gain @ residual, own - gain @ with_eta[:, fitted].T
