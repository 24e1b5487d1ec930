"""Autocorrelation of residuals, and the least change of model that allows for it."""

from dataclasses import replace

import numpy as np
import pandas as pd

from penreg._assessment import departures
from penreg._fitting.fit import Fit
from penreg._matrices.sets import Windows
from penreg._record.record import FitRecord
from penreg._types import Array
from penreg.errors import IdentifiabilityError

# By chasing AR(1) noise of 0.9, a curve gains about 4 in n log(variance) for each edf.
_PRICE_OF_EDF = 5.5
_FEWEST_SUBJECTS = 10


def _is_spline(record: FitRecord) -> bool:
    return not record.coefficients.of_columns and record.data.x.p == 1


def order(record: FitRecord) -> Array | slice:
    """The rows as a series: in the order of a window or a spline's x, or as given."""
    if isinstance(record.data.sets, Windows):
        return record.data.sets.order
    if _is_spline(record):
        return np.argsort(record.data.x.columns(slice(1))[:, 0], kind="stable")
    return slice(None)


def sorted_by_outcome(record: FitRecord) -> bool:
    """Whether the rows are a file sorted by a discrete response, and not a series."""
    if record.data.sets is not None or _is_spline(record):
        return False
    steps = np.diff(record.data.y)
    monotone = (steps >= 0).all() or (steps <= 0).all()
    return bool(monotone and np.count_nonzero(steps) < len(steps) / 2)


def advice(record: FitRecord, size: float) -> str:
    """The advice for a lag-one correlation of `size`; empty, if it is allowed for."""
    sets, said = record.data.sets, "Residuals follow one another"
    if sets is not None and not record.by_sets:
        return f"{said}: refit with cov_type='jackknife-bias'."
    if sets is not None and not isinstance(sets, Windows):
        return ""
    if sets is None and (subjects := _subjects(record)):
        return f"{said} within subjects: refit with groups={subjects!r}."
    rho = _noise_correlation(record) or size
    # The window lasts until the correlation has fallen to a twentieth.
    lags = np.ceil(-3 / np.log(np.clip(rho, 0.1, 0.99)))
    width = int(min(lags, max(record.fit.n // 10, 1)))
    if sets is None:
        other = "" if _is_spline(record) else ", or with groups= if they come in groups"
        said += "" if _is_spline(record) else ", which matters if the rows are in order"
        return f"{said}: refit with window={width}{other}."
    if width > sets.width and rho ** (sets.width + 1) >= 0.25:
        return f"{said} beyond the window: refit with window={width}."
    if 2 * width < sets.width and 1 - size < (1 - rho) / 2:
        return f"The window hides a pattern from the fit: refit with window={width}."
    return ""


def _subjects(record: FitRecord) -> str | None:
    """A random term's factor, if it has many levels and their rows lie together."""
    design = record.sample.design
    for term in design.terms:
        if term.smooth and term.smooth.random:
            name, column = list(design.inputs(record.sample, term).items())[-1]
            codes, levels = pd.factorize(column)
            runs = np.count_nonzero(np.diff(codes)) + 1
            if _FEWEST_SUBJECTS <= len(levels) == runs:
                return str(name)
    return None


def _has_cycle(resid: Array) -> bool:
    """Whether the correlation at some lag is too negative for autoregressive noise."""
    power = np.abs(np.fft.rfft(resid, 2 * len(resid))) ** 2
    covariances = np.fft.irfft(power)
    return bool(covariances.min() < -0.5 * covariances[0])


def _noise_correlation(record: FitRecord) -> float | None:
    """The lag-one correlation of the noise about the curves, whatever lam was chosen.

    A loose curve hides the correlation, and a stiff one adds a missed pattern, such as
    a season, to it. So of REML's curves and stiffer ones, those are taken that do best
    with an AR(1) model of their residuals, and leave no cycle in them. Without curves,
    the result is None.
    """
    smooths = [term.smooth for term in record.sample.design.terms if term.smooth]
    if any(smooth.random for smooth in smooths) or not (smooths or _is_spline(record)):
        return None
    fitter, rows, n = record.model.fitter, order(record), record.fit.n

    def score(fit: Fit) -> float:
        e = fit.smoother.diagonals.e[rows]
        innovations = e @ e - (e[1:] @ e[:-1]) ** 2 / (e @ e)
        return float(n * np.log(innovations) + _PRICE_OF_EDF * fit.edf)

    try:
        best, choice = fitter.solve(fitter.chosen("reml"))
    except IdentifiabilityError:
        return None
    fit, least = best, score(best)
    for _ in range(20):
        before = fit.edf
        fit, choice = fitter.solve(replace(choice, lam=8 * choice.lam))
        if _has_cycle(fit.smoother.diagonals.e[rows]):
            break
        # Near interpolation the score falls without bound, and is no guide.
        if score(fit) < least or before > n / 4:
            best, least = fit, score(fit)
        if before - fit.edf < 1 and before < n / 4:
            break
    return departures.serial(best, rows)[0]
