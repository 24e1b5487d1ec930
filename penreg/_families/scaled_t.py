"""The scaled t distribution, whose heavy tails make a fit resist outliers."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from penreg._families.base import Parameter, ResponseSums
from penreg._families.continuous import Gaussian
from penreg._types import Array
from penreg.errors import NotDefinedError


@dataclass(frozen=True)
class ScaledT(Gaussian):
    """``y = mu + sqrt(dispersion / w) t``, where t has `nu` degrees of freedom.

    The deviance is in the response's squared units. It tends to the sum of squares as
    nu grows, so that lam means what it does for least squares.
    """

    nu: float = 5.0
    dispersion: float = 1.0

    name, spellings, normal = "ScaledT", ("t", "scat"), False
    redescends = True
    parameters: ClassVar[Mapping[str, str | None]] = {"nu": None, "dispersion": None}

    def _squares(self, y: Array, mu: Array, w: Array) -> Array:
        """t^2 / nu for each row."""
        return w * (y - mu) ** 2 / (self.nu * self.dispersion)

    def robustness(self, y: Array, mu: Array, w: Array) -> Array:
        return 1 / (1 + self._squares(y, mu, w))

    def deviance(self, y: Array, mu: Array, w: Array) -> Array:
        return self.dispersion * (self.nu + 1) * np.log1p(self._squares(y, mu, w))

    def saturated(self, y: Array, w: Array, scale: float) -> float:
        peak = -special.betaln(0.5, self.nu / 2) - np.log(self.nu * self.dispersion) / 2
        return float(len(y) * peak + np.log(w).sum() / 2)

    def tails(
        self, y: Array, mu: Array, w: Array, tie: Array | float = 0.5
    ) -> tuple[Array, Array]:
        t = (y - mu) * np.sqrt(w)
        return special.stdtr(self.nu, t), special.stdtr(self.nu, -t)

    def score(self, y: Array, mu: Array, w: Array) -> tuple[Array, Array]:
        information = w * (self.nu + 1) / (self.nu + 3)
        return self.safe_curvature(y, mu, w) * (y - mu), information

    def curvature(self, y: Array, mu: Array, w: Array) -> Array:
        return self.safe_curvature(y, mu, w) * (2 * self.robustness(y, mu, w) - 1)

    def safe_curvature(self, y: Array, mu: Array, w: Array) -> Array:
        """The EM weights. Fisher's do not discount outliers, so give short steps."""
        return w * (1 + 1 / self.nu) * self.robustness(y, mu, w)

    def predictor_unit(self, eta: Array, w: Array) -> Array:
        return np.sqrt(self.dispersion / w) / np.abs(self.link.slope(eta))

    def first_means(self, y: Array, centre: float) -> Array:
        return y  # rows far from their starting means would be taken for outliers

    def summarize(self, y: Array, w: Array) -> list[tuple[float, float]]:
        """The rows' count, and a variance that outliers do not inflate."""
        # For normal noise, 1.5 times the median absolute deviation is about the sd.
        gaps = np.sqrt(w) * np.abs(y - np.median(y))
        return [(len(y), (1.5 * np.median(gaps) or gaps.mean()) ** 2)]

    def searched(self, sums: ResponseSums) -> dict[str, Parameter]:
        rough = sum(n * v for n, v in sums.own) / sums.n or 1.0
        # As in mgcv, nu is at least 3. Below that the likelihood has many maxima.
        return {
            "nu": Parameter(5.0, 3.0, 1e4),
            "dispersion": Parameter(rough, 1e-20 * rough, 1e10 * rough),
        }

    def restricted(
        self,
        deviance: float,
        free: float,
        sums: ResponseSums,
        saturated: Callable[[float], float],
    ) -> tuple[float, float]:
        scale = self.dispersion
        return deviance / scale - 2 * saturated(scale) - free * np.log(scale), scale

    def held_scale(self, sums: ResponseSums) -> float:
        return self.dispersion

    def likelihood_scale(self, scale: float, deviance: float, n: int) -> float:
        return self.dispersion

    @property
    def note(self) -> str:
        return (
            f"The noise is {np.sqrt(self.dispersion):.4g} times a t variable with nu = "
            f"{self.nu:.4g}. Both are estimated by REML, and held in tests and "
            "deletions."
        )

    def for_statsmodels(self) -> Any:
        raise NotDefinedError("statsmodels has no t family. See the results' nu.")
