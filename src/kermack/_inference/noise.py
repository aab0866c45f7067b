"""Each kind of noise: its loss for a row, with the derivatives and information that fits need."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from kermack._language.graph import Array

SQUARES = ("squares", "weighted_squares")
COUNTS = ("poisson", "negbin")
_HALF_LOG_TAU = 0.5 * np.log(2 * np.pi)


class Terms(NamedTuple):
    """By row. The information is Fisher's, which has no cross term for any of these noises."""

    loss: Array
    by_mean: Array
    mean_information: Array
    by_spread: Array | float = 0.0
    spread_information: Array | float = 0.0


def terms(noise: str, observed: Array, mean: Array, spread: Array) -> Terms:
    """The loss is the full negative log-likelihood, or a square; NaN where it does not exist."""
    with np.errstate(all="ignore"):
        return _TERMS[noise](observed, mean, spread)


def losses(noise: str, observed: Array, mean: Array, spread: Array) -> Array:
    """The loss alone, which for a negative binomial is far quicker than its information."""
    with np.errstate(all="ignore"):
        if noise == "negbin":
            return _negbin_loss(observed, _count_mean(mean), _dispersion(spread))
        return _TERMS[noise](observed, mean, spread).loss


def _count_mean(mean: Array) -> Array:
    """An expected count can be a rounding error below zero."""
    return np.where(mean < -1e-9, np.nan, np.maximum(mean, 0))


def _variance(variance: Array) -> Array:
    """A count of nothing, where nothing is expected, still says that the mean is under about one."""
    return np.where(variance > 0, variance, 1)


def _poisson(y: Array, mean: Array, _: Array) -> Terms:
    mean = _count_mean(mean)
    loss = mean - special.xlogy(y, mean) + special.gammaln(y + 1)
    return Terms(loss, 1 - np.where(y > 0, y / mean, 0), 1 / _variance(mean))


def _dispersion(k: Array) -> Array:
    return np.where(k > 0, np.minimum(k, 1e12), np.nan)


def _negbin_loss(y: Array, mean: Array, k: Array) -> Array:
    ways = np.where(y > 0, special.betaln(k, y) + np.log(y), 0)
    return ways + k * np.log1p(mean / k) - special.xlogy(y, mean / (mean + k))


def _negbin(y: Array, mean: Array, k: Array) -> Terms:
    mean, k = _count_mean(mean), _dispersion(k)
    loss = _negbin_loss(y, mean, k)
    by_mean = (k + y) / (k + mean) - np.where(y > 0, y / mean, 0)
    # For a large k the digammas cancel, so their series is used.
    series = np.log1p(y / k) + y / (2 * k * (k + y)) + (k**-2.0 - (k + y) ** -2.0) / 12
    rise = np.where(k > 1e3, series, special.digamma(k + y) - special.digamma(k))
    by_k = np.log1p(mean / k) - rise + (y - mean) / (k + mean)
    information = 1 / _variance(mean + mean**2 / k)
    return Terms(loss, by_mean, information, by_k, _dispersion_information(mean, k))


def _dispersion_information(mean: Array, k: Array) -> Array:
    """trigamma(k) - E trigamma(k + Y) - m / (k (k + m)), by the integral form of the trigamma."""
    logs = np.arange(-24, 4, 0.5)
    t = np.exp(logs) / k[..., None]
    gone = -np.expm1(-t)
    seen = -np.expm1(-k[..., None] * np.log1p((mean / k)[..., None] * gone))
    exact = 0.5 * (t * t * np.exp(-np.exp(logs)) / gone * seen).sum(-1) - mean / (k * (k + mean))
    nearly_normal = (mean / (k + mean)) ** 2 / (2 * k * (k + 1 / 3))
    return np.where((k > 30) | (mean < 0.01 * k), nearly_normal * np.minimum(1, k + 0.1), exact)


def _normal(y: Array, mean: Array, sd: Array) -> Terms:
    z = (y - mean) / sd
    return Terms(
        z * z / 2 + np.log(sd) + _HALF_LOG_TAU, -z / sd, sd**-2.0, (1 - z * z) / sd, 2 / sd**2
    )


def _lognormal(y: Array, median: Array, sd: Array) -> Terms:
    logs = _normal(np.log(y), np.log(median), sd)
    return logs._replace(
        loss=logs.loss + np.log(y),
        by_mean=logs.by_mean / median,
        mean_information=logs.mean_information / median**2,
    )


def square_weights(noise: str, observed: Array) -> Array:
    return 1 / np.maximum(observed, 1) if noise == "weighted_squares" else np.ones_like(observed)


def _squares(noise: str) -> Callable[[Array, Array, Array], Terms]:
    def of(y: Array, mean: Array, _: Array) -> Terms:
        weights = square_weights(noise, y)
        return Terms(weights * (mean - y) ** 2, 2 * weights * (mean - y), 2 * weights + 0 * mean)

    return of


_TERMS = {
    "poisson": _poisson,
    "negbin": _negbin,
    "normal": _normal,
    "lognormal": _lognormal,
    **{noise: _squares(noise) for noise in SQUARES},
}


def sample(noise: str, mean: Array, spread: Array, rng: np.random.Generator) -> Array:
    """Data as they might be observed. For squares, `spread` is the estimated scale."""
    if noise in COUNTS:
        mean = mean.clip(0)
        if noise == "negbin":
            k = np.minimum(spread, 1e12)
            mean = rng.gamma(k, mean / k)
        return np.where(mean < 1e15, rng.poisson(mean.clip(0, 1e15)), mean)
    errors = spread * rng.standard_normal(mean.shape)
    if noise == "lognormal":
        return mean * np.exp(errors)
    return mean + errors / np.sqrt(square_weights(noise, mean))


def residuals(noise: str, observed: Array, mean: Array, spread: Array) -> Array:
    """In standard deviations of the noise. For squares, `spread` is the estimated scale."""
    with np.errstate(all="ignore"):
        if noise == "lognormal":
            return np.nan_to_num(np.log(observed / mean) / spread)
        variance = spread**2 / square_weights(noise, observed)
        if noise in COUNTS:
            variance = mean + (mean**2 / spread if noise == "negbin" else 0)
        return np.nan_to_num((observed - mean) / np.sqrt(variance), posinf=1e6, neginf=-1e6)
