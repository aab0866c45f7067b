"""A fit from start to finish: several starts, the best of them, and what to warn of."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kermack._analysis.cautions import cautions
from kermack._engine.draws import draw_priors, stream
from kermack._engine.simulation import Paths, Runner
from kermack._errors import listing
from kermack._inference.objective import Evaluation, Objective
from kermack._inference.optimiser import Outcome, minimise
from kermack._inference.space import Space
from kermack._inference.uncertainty import Curvature, curvature_at
from kermack._language.dynamics import Dynamics
from kermack._language.graph import Array, Node

STARTS = 8
_SCREENED = 32  # random points tried for each start that is kept


@dataclass(frozen=True, eq=False)
class Estimate:
    """Vectors are in the order of `space.names`."""

    objective: Objective
    best: Evaluation
    converged: bool
    curvature: Curvature
    values: Array
    lower: Array
    upper: Array
    seed: int
    notes: tuple[str, ...]

    @property
    def space(self) -> Space:
        return self.objective.space

    @property
    def dynamics(self) -> Dynamics:
        return self.objective.dynamics

    @property
    def runner(self) -> Runner:
        return self.objective.runner(self.values)

    def named(self, chosen: Array) -> list[str]:
        return [self.space.names[i] for i in self.space.shown if chosen[i]]

    @cached_property
    def warnings(self) -> list[str]:
        found = [*self.notes, *self.objective.warnings, *cautions(Paths.of(self.runner))]
        return list(dict.fromkeys(found))

    def draws(self, count: int) -> dict[Node, Array]:
        """Parameters by draw: the fitted ones from their uncertainty, any others from their priors."""
        values = self.curvature.draw(count, stream(self.seed, "fitted parameters"))
        others = draw_priors(self.dynamics.description, count, self.seed, fitted=True)
        return others | self.space.inputs(values.clip(self.space.low, self.space.high))


def fit(
    dynamics: Dynamics, seed: int = 0, starts: int | None = None, threads: int | None = None
) -> Estimate:
    if not dynamics.observations.all:
        raise dynamics.document.error((), "There are no data to fit. Add an [observe.NAME] table.")
    if not len(Space(dynamics.description)):
        raise dynamics.document.error(
            ("parameters",),
            "No parameter is free. Give one bounds, as in { value = 1, fit = [0, 5] }, and do not "
            "pin it with --set.",
        )
    objective = Objective(dynamics, threads)
    space = objective.space
    low, high = space.scaled(space.low), space.scaled(space.high)
    outcomes = minimise(objective.evaluate, _starts(objective, starts or STARTS, seed), low, high)
    lowest = min(outcomes, key=lambda outcome: outcome.best.value).best
    if not np.isfinite(lowest.value):
        raise objective.explain(space.start)
    # Of starts that agree, the earliest is kept: it is the user's own, or nearest to it.
    alike = [o for o in outcomes if o.best.value <= lowest.value + 1e-4 * lowest.unit]
    outcome = max(alike, key=lambda outcome: outcome.converged)
    curvature = curvature_at(objective, outcome.best)
    values = space.natural(outcome.best.point)
    lower, upper = np.array(curvature.interval()).clip(space.low, space.high)
    notes = _notes(space, outcome, curvature, values)
    return Estimate(
        objective, outcome.best, outcome.converged, curvature, values, lower, upper, seed, notes
    )


def _starts(objective: Objective, count: int, seed: int) -> Array:
    """The file's values, then the best of many random points: some near them, some anywhere."""
    space, rng = objective.space, stream(seed, "starts")
    own = space.scaled(space.start)
    if count == 1:
        return own[None]
    shape = ((count - 1) * _SCREENED, len(space))
    size = np.where(
        space.start != 0, np.abs(space.start), np.minimum(space.high - space.low, 1) / 10
    )
    near = np.where(space.start < 0, -size, size) * np.exp(
        rng.normal(size=shape) * rng.uniform(0.1, 1.5, (shape[0], 1))
    )
    low = space.scaled(np.where(np.isfinite(space.low), space.low, space.start - 10 * size))
    high = space.scaled(np.where(np.isfinite(space.high), space.high, space.start + 10 * size))
    anywhere = space.natural(rng.uniform(low, high, shape))
    inside = (near > space.low) & (near < space.high)
    values = np.where(inside & (np.arange(shape[0]) % 2 == 0)[:, None], near, anywhere)
    # Each start is the best of its own group, which keeps the starts apart.
    scores = objective.values(values).reshape(count - 1, _SCREENED)
    kept = values.reshape(count - 1, _SCREENED, -1)[np.arange(count - 1), scores.argmin(1)]
    return np.vstack([own, space.scaled(kept)])


def _notes(space: Space, outcome: Outcome, curvature: Curvature, values: Array) -> tuple[str, ...]:
    def named(chosen: Array) -> str:
        return listing((space.names[i] for i in space.shown if chosen[i]), 40)

    notes = []
    if not outcome.converged:
        notes.append(
            f"The fit did not converge in {outcome.iterations} steps, so its estimates and "
            "intervals are not to be trusted. Try other starting values, or fewer free parameters."
        )
    reach = 1e-9 * np.abs(values)
    on_bound = (values <= space.low + reach) | (values >= space.high - reach)
    if on_bound.any():
        notes.append(
            f"On a bound: {named(on_bound)}. The data push further than the bounds allow, so "
            "these are limits rather than estimates. Check the bounds and the model."
        )
    if curvature.undetermined.any():
        notes.append(
            f"The data do not determine {named(curvature.undetermined)}: very different values "
            "fit about as well. Fix some from other knowledge, or give them priors."
        )
    return tuple(notes)
