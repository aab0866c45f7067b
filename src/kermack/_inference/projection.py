"""Draws of the reports still to come, from a model whose transmission drifts.

A normal draw of the parameters fits the past only as far as the model is linear. So each draw is
corrected until its past is the one that the linear model gave it, and only then run on.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from kermack._engine.draws import draw_priors, stream
from kermack._engine.simulation import Runner
from kermack._inference import noise
from kermack._inference.doubts import quality
from kermack._inference.objective import Objective
from kermack._inference.prediction import Predictor, Request
from kermack._inference.uncertainty import Curvature, inverse
from kermack._inference.wandering import Mode, Wandering
from kermack._language.dynamics import Dynamics
from kermack._language.graph import Array

_MOST_CORRECTIONS = 12
_CORRECTED = 0.5  # the squared length, in standard errors, of a correction too small to make
_REPORTS = 10  # drawn for each path


@dataclass(frozen=True, eq=False)
class Projection:
    """`quantiles` has, for each observation, an array by level of probability, period and element."""

    quantiles: dict[str, Array]
    volatility: float
    warnings: list[str]


def project(
    dynamics: Dynamics,
    periods: Mapping[str, Array],
    levels: Array,
    draws: int,
    seed: int,
    threads: int | None,
) -> Projection:
    """`periods` has, for each observation, the ends of its coming periods after the start of the first."""
    objective = Objective(dynamics, threads, likelihood=True)
    wandering = Wandering(objective)
    modes = wandering.modes(seed)
    weights = np.exp([mode.evidence - max(m.evidence for m in modes) for mode in modes])
    weights /= weights.sum()
    coming = []
    for target in objective.targets:
        observation, ends = target.observation, periods[target.observation.name]
        period, element = np.divmod(
            np.arange(len(observation.names) * (len(ends) - 1)), len(observation.names)
        )
        since = ends[period] if observation.counts_flows else ends[period + 1]
        coming.append(Request(observation, ends[period + 1], since, element))
    predictor = Predictor(dynamics, [target.request for target in objective.targets] + coming)
    counts = np.diff(np.round(np.cumsum(weights) * draws), prepend=0).astype(int)
    parts = [
        _Paths(wandering, mode, predictor, count, seed).coming()
        for mode, count in zip(modes, counts, strict=True)
        if count
    ]
    quantiles = {}
    for i, target in enumerate(objective.targets):
        name = target.observation.name
        mean, spread = np.concatenate([part[i] for part in parts], axis=1)
        if len(mean) < draws / 20:
            raise dynamics.document.error(
                ("parameters",),
                "The data leave the parameters too open for a forecast: few draws of them fit. Give "
                "the free ones priors or narrower bounds, or use more data.",
            )
        repeated = np.tile(mean, (_REPORTS, 1)), np.tile(spread, (_REPORTS, 1))
        reports = noise.sample(target.noise, *repeated, stream(seed, f"reports of {name}"))
        reports = reports.clip(0) if target.observed.min() >= 0 else reports
        found = np.quantile(reports, levels, axis=0, method="inverted_cdf")
        quantiles[name] = found.reshape(len(levels), -1, len(target.observation.names))
    warnings = objective.warnings + _doubts(wandering, modes[weights.argmax()], len(mean) / draws)
    return Projection(quantiles, float(weights @ [mode.volatility for mode in modes]), warnings)


def _doubts(wandering: Wandering, mode: Mode, kept: float) -> list[str]:
    space, point, found = wandering.space, mode.outcome.best.point, []
    if not mode.outcome.converged:
        found.append("The fit did not converge, so the forecast is not to be trusted. Add priors.")
    if kept < 0.7:
        found.append(
            f"Only {kept:.0%} of the draws fit the data, since the posterior is far from normal. "
            "The intervals may be too narrow. Give the free parameters priors, or fix some."
        )
    if (np.abs(point) > 2)[wandering.knots].any():
        found.append(
            "Transmission had to drift by a factor of over 7 to follow the data. Check the "
            "model's population, bounds and start."
        )
    found += quality(wandering.objective, space.natural(point), mode.outcome.best).warnings
    rows = wandering.objective.row_count
    if (
        rows
        <= np.count_nonzero(~wandering.knots) - sum(s.stop - s.start for s, _ in space.priors) + 2
    ):
        found.append(f"There are only {rows} rows of data, so the forecast rests on the bounds.")
    return found


class _Paths:
    """Draws around one mode."""

    def __init__(
        self, wandering: Wandering, mode: Mode, predictor: Predictor, count: int, seed: int
    ) -> None:
        self.wandering, self.mode, self.predictor = wandering, mode, predictor
        self.objective, self.centre = wandering.objective, mode.outcome.best.point
        self.covariance = inverse(mode.precision)
        self.first = self._normal(count, stream(seed, f"drift of {mode.volatility}"))
        self.others = draw_priors(self.objective.dynamics.description, count, seed, fitted=True)
        # Rows are compared on a scale that is the logarithm, except close to zero.
        means, slopes, strengths = self.objective.linearised(self.centre)
        self.small = 1e-3 / np.sqrt(strengths.clip(1e-200))
        stretch = np.hypot(means, self.small)
        self.level, self.slopes = np.arcsinh(means / self.small), slopes / stretch[:, None]
        errors = np.sqrt(np.diag(self.covariance))
        loose = np.minimum(self.centre - wandering.low, wandering.high - self.centre) > 2 * errors
        loose = (loose & ~wandering.noises) | wandering.knots
        self.gain = np.zeros(self.slopes.shape)
        self.gain[:, loose] = (slopes * (strengths * stretch)[:, None])[:, loose] @ inverse(
            mode.precision[np.ix_(loose, loose)]
        )

    def _normal(self, count: int, rng: np.random.Generator) -> Array:
        """The parameters within their bounds, and then the knots given those."""
        wandering, knots, precision = self.wandering, self.wandering.knots, self.mode.precision
        offsets = np.zeros((count, len(knots)))
        if not knots.all():
            centre, none = self.centre[~knots], np.zeros((~knots).sum(), bool)
            bounds, covariance = (
                (wandering.low[~knots], wandering.high[~knots]),
                self.covariance[np.ix_(~knots, ~knots)],
            )
            cut = Curvature(centre, none, *bounds, covariance, np.inf, none, covariance)
            offsets[:, ~knots] = cut.draw(count, rng) - centre
        spread = inverse(precision[np.ix_(knots, knots)])
        own = rng.multivariate_normal(np.zeros(knots.sum()), spread, count, method="cholesky")
        offsets[:, knots] = own - offsets @ precision[:, knots] @ spread
        return self.centre + offsets

    def _run(self, points: Array, chosen: Array) -> tuple[list[Array], Array]:
        """The mean and spread of each request by lane and row, and the correction that is still due."""
        space, dynamics = self.objective.space, self.objective.dynamics
        inputs = {node: values[chosen] for node, values in self.others.items()}
        drawn = space.inputs(space.natural(points))
        runner = Runner.of(dynamics, inputs | drawn, len(points), self.objective.threads)
        rows = [np.array(own) for own in self.predictor.predict(runner)[0]]
        past = np.hstack([mean for mean, _ in rows[: len(self.objective.targets)]])
        bend = np.arcsinh(past / self.small) - self.level - (points - self.centre) @ self.slopes.T
        aim = (self.first[chosen] - bend @ self.gain).clip(self.wandering.low, self.wandering.high)
        return rows, aim - points

    def _length(self, moves: Array) -> Array:
        return np.nan_to_num(((moves @ self.mode.precision) * moves).sum(1), nan=np.inf)

    def coming(self) -> list[Array]:
        """For each observation, the mean and spread by draw and row. Draws that do not fit are left out."""
        points, pace = self.first.copy(), np.ones(len(self.first))
        with np.errstate(all="ignore"):
            rows, due = self._run(points, np.arange(len(points)))
            for _ in range(_MOST_CORRECTIONS):
                left = self._length(due)
                going = np.flatnonzero((left > _CORRECTED) & np.isfinite(left))
                if not len(going):
                    break
                trial = points[going] + pace[going, None] * due[going]
                new_rows, new_due = self._run(trial, going)
                better = self._length(new_due) < left[going]
                moved = going[better]
                pace[going] = np.minimum(pace[going] * np.where(better, 1.2, 0.4), 1)
                points[moved], due[moved] = trial[better], new_due[better]
                for own, new in zip(rows, new_rows, strict=True):
                    own[:, moved] = new[:, better]
            past = len(self.objective.targets)
            fits = self._fits(points, rows[:past])
        for own in rows[past:]:
            fits &= np.isfinite(own).all((0, 2)) & (own[1] >= 0).all(1)
        return [own[:, fits] for own in rows[past:]]

    def _fits(self, points: Array, rows: list[Array]) -> Array:
        """A draw of n values fits worse than the mode by n / 2, give or take the root of that."""
        space, best = self.objective.space, self.mode.outcome.best

        def prior(at: Array) -> Array:
            return space.penalty(space.natural(at))[0].sum(-1) + self.wandering.penalty(
                at, self.mode.volatility
            )

        excess = prior(points) - prior(best.point) - best.loss
        for target, (mean, spread) in zip(self.objective.targets, rows, strict=True):
            excess += noise.losses(target.noise, target.observed, mean, spread).sum(-1)
        return excess < len(space) / 2 + 6 * np.sqrt(len(space) / 2) + 5
