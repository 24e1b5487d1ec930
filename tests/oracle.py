"""Independent answers: dense algebra and refits, with none of the closed forms."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import linalg
from scipy.spatial.distance import cdist


@dataclass
class Dense:
    """Weighted least squares with the penalty |root @ b|^2, solved by QR."""

    x: np.ndarray
    y: np.ndarray
    w: np.ndarray
    root: np.ndarray

    @cached_property
    def _qr(self):
        return np.linalg.qr(np.vstack([self.x * np.sqrt(self.w)[:, None], self.root]))

    @cached_property
    def b(self):
        q, r = self._qr
        return np.linalg.solve(r, (self.y * np.sqrt(self.w)) @ q[: len(self.y)])

    @cached_property
    def inverse(self):
        half = np.linalg.inv(self._qr[1])
        return half @ half.T

    @property
    def hat(self):
        q = self._qr[0][: len(self.y)]
        return q @ q.T

    @property
    def gram(self):
        return self.x.T * self.w @ self.x

    @property
    def edf(self):
        return np.trace(self.hat)

    @property
    def resid(self):
        return self.y - self.x @ self.b

    @property
    def scale(self):
        return self.w @ self.resid**2 / (np.count_nonzero(self.w) - self.edf)

    def reweighted(self, factor):
        return replace(self, w=self.w * factor)

    def without(self, rows):
        return self.reweighted(~np.isin(np.arange(len(self.y)), rows))

    @cached_property
    def deleted(self):
        return [self.without(i) for i in range(len(self.y))]

    @property
    def dfbeta(self):
        return np.array([self.b - fit.b for fit in self.deleted])

    def table(self):
        """The influence table, each entry from its definition."""
        rows, a = [], np.linalg.inv(self.inverse)
        for i, fit in enumerate(self.deleted):
            x, w, move = self.x[i], self.w[i], self.b - fit.b
            before, after = (x @ f.inverse @ x for f in (self, fit))
            error = fit.resid[i] / np.sqrt(1 / w + after)
            volume = np.linalg.det(fit.inverse @ a)
            rows.append(
                {
                    "cooks_d": move @ a @ move / (self.edf * self.scale),
                    "standard_resid": error / np.sqrt(self.scale),
                    "hat_diag": w * before,
                    "dffits_internal": x @ move / np.sqrt(self.scale * before),
                    "student_resid": error / np.sqrt(fit.scale),
                    "dffits": x @ move / np.sqrt(fit.scale * before),
                    "cov_ratio": (fit.scale / self.scale) ** self.edf * volume,
                    "fvaratio": fit.scale * after / (self.scale * before),
                }
            )
        return pd.DataFrame(rows)

    def covariance(self, kind):
        bayes = self.scale * self.inverse
        sampling = bayes @ self.gram @ self.inverse
        n = len(self.y)
        jackknife = np.cov(self.b + (n - 1) * self.dfbeta, rowvar=False) / n
        return {
            "bayes": bayes,
            "sampling": sampling,
            "jackknife": jackknife,
            "jackknife-bias": jackknife + bayes - sampling,
        }[kind]


def root_of(penalty):
    size = np.sqrt(np.where(np.diag(penalty) > 0, np.diag(penalty), 1))
    values, vectors = np.linalg.eigh(penalty / np.outer(size, size))
    return (vectors * np.sqrt(np.where(values > 1e-13, values, 0))).T * size


def dense(res):
    """The same problem as a Gaussian fit. For a full spline, b is f at the sites."""
    model = res.model
    if hasattr(res, "penalty_matrix"):
        x, root = model.exog, root_of(res.penalty_matrix.to_numpy())
    elif model._coefficients.at_sites:
        sites, which = np.unique(model.exog, axis=0, return_inverse=True)
        x, r = np.eye(len(sites))[which.ravel()], cdist(sites, sites)
        kernel = r**3 / 12 if sites.shape[1] == 1 else r**2 * np.log(r + (r == 0))
        null = linalg.null_space(np.column_stack([np.ones(len(sites)), sites]).T)
        half = np.linalg.cholesky(null.T @ kernel @ null)
        root = np.sqrt(res.lam) * np.linalg.solve(half, null.T)
    else:
        x = model._basis.evaluate(model.exog)
        root = np.diag(np.sqrt(res.lam * model._basis.penalties[0]))
    return Dense(x, model.endog, model.weights, root)


def irls(x, y, w, penalty, family, offset=0.0):
    """Penalized likelihood, by plain Fisher scoring from the mean."""
    eta = np.full(len(y), family.link(np.average(y, weights=w)))
    for _ in range(300):
        mu = family.link.inverse(eta)
        weights = w * family.weights(mu)
        z = eta - offset + (y - mu) * family.link.deriv(mu)
        b = np.linalg.solve(x.T * weights @ x + penalty, x.T @ (weights * z))
        eta, last = x @ b + offset, eta
        if np.abs(eta - last).max() < 1e-13 * np.abs(eta).max():
            break
    return b
