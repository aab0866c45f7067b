"""The value of a parameter at which infection can no longer invade, and the doses that costs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from kermack import _progress
from kermack._analysis.cycles import Floquet, periods, repeating
from kermack._analysis.generations import NoAnswer
from kermack._analysis.invasion import Invasion
from kermack._analysis.reproduction import Reproduction
from kermack._errors import KermackError
from kermack._language.description import Description
from kermack._language.dynamics import Dynamics
from kermack._language.evaluate import evaluate, spread
from kermack._language.graph import Array, Node
from kermack._language.infection import find_infection
from kermack._language.names import split_target
from kermack._language.timeline import DAYS


@dataclass(frozen=True)
class Threshold:
    value: float
    sentence: str
    reproduction: Reproduction  # of the model at that value


def nearest_root(function: Callable[[float], float], start: float) -> float | None:
    """Search outwards from `start`. The function is NaN at values that the model cannot take."""
    from scipy.optimize import brentq

    function = cache(function)
    here, size = function(start), abs(start) or 1e-3
    if here == 0:
        return start
    ways = [[start + size * 4.0**k for k in range(-1, 18)]]
    ways.append(
        [start / 2.0**k for k in (1, 2, 4, 8, 16, 32)] + [0.0]
        if start > 0
        else [start - size * 4.0**k for k in range(-1, 18)]
    )
    for way in sorted(
        ways, key=lambda way: np.nan_to_num(function(way[0]) * np.sign(here), nan=np.inf)
    ):
        last = start
        for value in way:
            edge = value if np.isnan(function(value)) else None
            for _ in range(30 if edge is not None else 0):
                value = (last + edge) / 2  # type: ignore[operator]
                if function(value) * here <= 0:
                    break
                last, edge = (last, value) if np.isnan(function(value)) else (value, edge)
            if function(value) * here <= 0:
                return float(brentq(function, last, value, xtol=1e-300, rtol=1e-10))
            if edge is not None:
                break
            last = value
    return None


def is_possible(reproduction: Reproduction) -> bool:
    """Whether no flow runs backwards, as one does when a share passes 1."""
    dynamics, some = reproduction.dynamics, reproduction.invasion.everyone / 100
    return _runs_forwards(dynamics, dynamics.start(), some) and (
        not dynamics.description.interventions
        or _runs_forwards(*_all_in_force(dynamics.description), some)
    )


def _runs_forwards(dynamics: Dynamics, start: dict[Node, Array], some: float) -> bool:
    given = start | {
        c.state: spread(np.array(some), (), c.state.dims) for c in dynamics.compartments.values()
    }
    rates = evaluate(
        dynamics.unlock(
            [
                transfer.demand
                for transfer in dynamics.transfers
                if transfer.source or transfer.target
            ]
        ),
        given,
    )
    return all((rate >= 0).all() for rate in rates)


def _all_in_force(description: Description) -> tuple[Dynamics, dict[Node, Array]]:
    """The model with every intervention that changes a rate switched on, and its start."""
    timeless: dict[str, object] = dict.fromkeys(("start", "end", "every", "when", "until")) | {
        "move": {},
        "add": {},
    }
    interventions = {
        k: t.model_copy(update=timeless)
        for k, t in description.interventions.items()
        if t.set or t.multiply
    }
    aided = Dynamics(replace(description, interventions=interventions))
    switches = {aided.interventions.in_force(key)[0]: np.ones(()) for key in interventions}
    return aided, aided.start() | switches


def threshold(reproduction: Reproduction, target: str) -> Threshold:
    """By the first measure of invasion that the parameter moves."""
    description = reproduction.dynamics.description
    name, labels = split_target(target)
    parameter = description.parameter(name)
    chosen = parameter.mask(labels)
    values = parameter.values[chosen]
    uniform = bool(np.ptp(values) == 0)
    if parameter.node in reproduction.dynamics.structural:
        raise NoAnswer(f"'{name}' shapes the stages, so it has no threshold. Sweep it instead.")
    phases = [
        description.phases.places[x]
        for x in labels
        if description.phases and x in description.phases.places
    ]
    phase = reproduction.in_phase(phases[0]) if phases else {}

    def at(value: float) -> Reproduction:
        changed = np.where(chosen, value if uniform else value * parameter.values, parameter.values)
        return Reproduction(Dynamics(description.at_values({parameter.node: changed})))

    def with_measures(r: Reproduction) -> float:
        aided, start = _all_in_force(r.dynamics.description)
        state = {n: v for n, v in r.state.items() if n.op == "state"}
        return Invasion(aided).generations(start | state).number

    def at_equilibrium(r: Reproduction) -> float:
        state, _ = r.disease_free.settled(r.disease_free.gathered(phase), rescale=True)
        return _squashed(r.invasion.generations(state).number)

    measures: dict[str, Callable[[Reproduction], float]] = {
        "R0 is 1": lambda r: _squashed(r.number(phase)),
        "the reproduction number with every intervention in force is 1": lambda r: _squashed(
            with_measures(r)
        ),
        "the reproduction number at the file's starting state is 1": lambda r: _squashed(
            r.initial()
        ),
    }
    if not reproduction.disease_free.births:
        settled = {"the reproduction number at the disease-free equilibrium is 1": at_equilibrium}
        measures = (
            settled | measures
            if abs(at_equilibrium(reproduction) - _squashed(reproduction.number(phase))) > 1e-9
            else measures
        )
    if periods(repeating(reproduction.dynamics)) and not phases:
        measures = {"the Floquet multiplier is 1": lambda r: Floquet(r).cycle().growth_rate}
    start, checked = float(values[0]) if uniform else 1.0, is_possible(reproduction)
    for words, measure in measures.items():

        def excess(value: float, measure: Callable[[Reproduction], float] = measure) -> float:
            _progress.report("Finding the threshold", 0)
            try:
                changed = at(value)
                return measure(changed) if not checked or is_possible(changed) else np.nan
            except (KermackError, NoAnswer):
                return np.nan

        here = measure(reproduction)
        trials = [start * 0.9, start * 1.1] if start else [1e-6, 0.1]
        if not any(abs(excess(value) - here) > 1e-12 for value in trials):
            continue
        root = nearest_root(excess, start)
        if root is None:
            outcome = "stops infection from invading" if here > 0 else "lets infection invade"
            raise NoAnswer(f"No possible value of {target} {outcome}, with the rest as they are.")
        side = "above" if (root > start) == (here > 0) else "below"
        what = (
            f"{target} is {side} {root:.6g}"
            if uniform
            else f"{target} is {side} {root:.6g} times its values"
        )
        return Threshold(root, f"Infection cannot invade when {what}, where {words}.", at(root))
    raise NoAnswer(f"Whether infection can invade does not depend on {target}.")


def _squashed(number: float) -> float:
    """With the sign of number - 1, and finite even where the number is not."""
    return 1 - 2 / (number + 1)


def doses_a_year(reproduction: Reproduction) -> dict[str, float]:
    """In the long run without infection: who is made less susceptible, at birth or after."""
    dynamics, invasion = reproduction.dynamics, reproduction.invasion
    strength = invasion.infection.strength
    legs = [(t.flow, t.leg) for t in dynamics.transfers if not t.everyone]
    legs += [
        (f"{jump.intervention}.moved", jump.leg)
        for jump in dynamics.interventions.jumps
        if jump.leg.source
    ]
    names = set()
    for name, leg in legs:
        if leg.target and leg.target.name in invasion.others:
            peers = next(
                (
                    p
                    for p in reproduction.disease_free.infection.populations
                    if leg.target.name in p
                ),
                (),
            )
            before = (
                strength.get(leg.source.name, 0)
                if leg.source
                else max((strength.get(n, 0) for n in peers), default=0)
            )
            names |= {name} if strength.get(leg.target.name, 0) < before * (1 - 1e-9) else set()
    # With births, a compartment that the infected enter too and nobody leaves holds the dead.
    left = {transfer.source for transfer in dynamics.transfers}
    dead = {
        t.target for t in dynamics.transfers if t.source in invasion.names and t.target not in left
    }
    deaths = {
        t.flow for t in dynamics.transfers if t.target in dead and reproduction.disease_free.births
    }
    names -= deaths | {transfer.flow for transfer in find_infection(dynamics).doubtful}
    if not names:
        raise NoAnswer("No flow or pulse protects people from infection, so there are no doses.")
    moved: dict[str, float | Array]
    if periods(repeating(dynamics)):
        moved = dict(Floquet(reproduction).cycle().moved)
    else:
        bare = invasion.dynamics
        state = reproduction.disease_free.settled(reproduction.state, rescale=True)[0]
        rates = evaluate(bare.unlock([tally.rate for tally in bare.system.tallies]), state)
        moved = {
            t.leaf.data: spread(r, t.rate.dims, t.leaf.dims).sum()
            for t, r in zip(bare.system.tallies, rates, strict=True)
        }
    year = DAYS["year"] / DAYS[dynamics.description.timeline.unit]
    return {name: float(people) * year for name, people in moved.items() if name in names}
