"""Prior distributions: their text, quantiles and log density, each cut at the fit bounds."""

import math
from dataclasses import dataclass

import numpy as np

from kermack._errors import KermackError, suggest
from kermack._language.graph import Array

_ARGUMENTS = {
    "normal": ("mean", "sd"),
    "exponential": ("rate",),
    "beta": ("a", "b", "low", "high"),
    "uniform": ("low", "high"),
    "lognormal": ("meanlog", "sdlog"),
    "gamma": ("shape", "rate"),
}
_POSITIVE = ("sd", "rate", "a", "b", "sdlog", "shape")


@dataclass(frozen=True)
class Prior:
    family: str
    arguments: tuple[float, ...]
    low: float
    high: float

    @classmethod
    def of(cls, family: str, arguments: tuple[float, ...], low: float, high: float) -> "Prior":
        if family not in _ARGUMENTS:
            hint = suggest(family, _ARGUMENTS, "priors")
            raise KermackError(f"There is no prior '{family}'. {hint}")
        names = _ARGUMENTS[family]
        if family == "beta" and len(arguments) == 2:
            arguments += (0.0, 1.0)
        if len(arguments) != len(names):
            raise KermackError(f"Write this prior as {family}({', '.join(names)}).")
        named = dict(zip(names, arguments, strict=True))
        for name in names:
            if name in _POSITIVE and named[name] <= 0:
                raise KermackError(f"The {name} of a {family} prior must be above zero.")
        first = named.get("low", -math.inf if family == "normal" else 0.0)
        last = named.get("high", math.inf)
        if first >= last:
            raise KermackError(f"The low end of a {family} prior must be below its high end.")
        if max(first, low) >= min(last, high):
            raise KermackError("The prior lies wholly outside the fit bounds. Widen one of them.")
        return cls(family, arguments, max(first, low), min(last, high))

    def __str__(self) -> str:
        return f"{self.family}({', '.join(f'{a:g}' for a in self.arguments)})"

    def quantile(self, shares: Array) -> Array:
        return np.clip(self._quantile(shares), self.low, self.high)

    def _quantile(self, shares: Array) -> Array:
        low, high = self.low, self.high
        if self.family == "uniform":
            return low + shares * (high - low)
        if self.family == "exponential":
            (rate,) = self.arguments
            return low - np.log1p(shares * math.expm1(-rate * (high - low))) / rate
        from scipy import special

        a, b = self.arguments[:2]
        if self.family == "normal":
            return a + b * cut_normal(shares, (low - a) / b, (high - a) / b)
        if self.family == "lognormal":
            first = math.log(low) if low else -math.inf
            return np.exp(a + b * cut_normal(shares, (first - a) / b, (math.log(high) - a) / b))
        if self.family == "gamma":
            upper = low * b > a  # the far tail keeps its digits only as a complement
            cdf = special.gammaincc if upper else special.gammainc
            inverse = special.gammainccinv if upper else special.gammaincinv
            first, last = cdf(a, low * b), cdf(a, high * b)
            return np.asarray(inverse(a, first + shares * (last - first)) / b)
        origin, width = self.arguments[2], self.arguments[3] - self.arguments[2]
        first, last = special.betainc(a, b, (np.array([low, high]) - origin) / width)
        return np.asarray(
            origin + width * special.betaincinv(a, b, first + shares * (last - first))
        )

    def penalty(self, x: Array) -> tuple[Array, Array, Array]:
        """Minus the log density, less a constant, with its slope and its curvature."""
        a, b = self.arguments[0], self.arguments[-1]
        match self.family:
            case "normal":
                return ((x - a) / b) ** 2 / 2, (x - a) / b**2, np.full_like(x, b**-2)
            case "exponential":
                return a * x, np.full_like(x, a), np.zeros_like(x)
            case "lognormal":
                z = (np.log(x) - a) / b
                return np.log(x) + z**2 / 2, (1 + z / b) / x, (b**-2 - 1 - z / b) / x**2
            case "gamma":
                value, slope, curvature = _power_penalty(x, a - 1)
                return value + b * x, slope + b, curvature
            case "beta":
                below = _power_penalty(x - self.arguments[2], a - 1)
                above = _power_penalty(b - x, self.arguments[1] - 1)
                return below[0] + above[0], below[1] - above[1], below[2] + above[2]
        return np.zeros_like(x), np.zeros_like(x), np.zeros_like(x)


def _power_penalty(x: Array, power: float) -> tuple[Array, Array, Array]:
    if power == 0:
        return np.zeros_like(x), np.zeros_like(x), np.zeros_like(x)
    return -power * np.log(x), -power / x, power / x**2


def cut_normal(shares: Array, low: Array | float, high: Array | float) -> Array:
    """Quantiles of a standard normal cut to an interval, which may lie far out in a tail."""
    from scipy import special

    # The lower tail keeps its digits, so an interval above zero is mirrored.
    sign = np.where(np.greater(low, 0), -1, 1)
    with np.errstate(divide="ignore"):
        below = special.log_ndtr(sign * low) + np.log1p(-shares)
        above = special.log_ndtr(sign * high) + np.log(shares)
    return np.asarray(sign * special.ndtri_exp(np.logaddexp(below, above).clip(None, 0)))
