"""Warnings about a run that succeeded, but may not mean what it seems to."""

from dataclasses import replace

import numpy as np

from kermack._analysis.slips import standing_cautions
from kermack._engine.simulation import Paths, Runner, settings_of
from kermack._language.dynamics import Dynamics
from kermack._language.graph import Array, add_all, apply, greatest, total
from kermack._language.infection import find_infection

FEWEST_PEOPLE = 10  # a smaller population is taken to be written as shares


def counts_people(dynamics: Dynamics) -> bool:
    start = dynamics.start()
    return bool(sum(start[c.state].sum() for c in dynamics.compartments.values()) >= FEWEST_PEOPLE)


def cautions(paths: Paths) -> list[str]:
    """Of an ensemble, only the first draw is examined."""
    runner, dynamics = paths.runner, paths.runner.dynamics
    if runner.lanes:
        first = {n: v[0] if np.ndim(v) > len(n.dims) else v for n, v in runner.inputs.items()}
        runner = replace(runner, inputs=first, lanes=1)
    found = standing_cautions(dynamics)
    if dynamics.system.discrete:
        found += _long_step(runner, paths.time)
    return found + _rebound(runner, paths) + _backward_flows(paths)


def _long_step(runner: Runner, times: Array) -> list[str]:
    dynamics = runner.dynamics
    step, timeline = settings_of(dynamics).longest_step, dynamics.description.timeline
    shares = {}
    for name, compartment in dynamics.compartments.items():
        leaving = [people for t, people in dynamics.balance.leaving.items() if t.source == name]
        leaving += [dynamics.balance.advancing[name]] if compartment.stage else []
        shares[name] = greatest(add_all(leaving) * apply("inverse", compartment.state) * step)
    most = [float(share.max()) for share in runner.trace(list(shares.values()), times)]
    found = []
    if max(most) > 1 + 1e-9:
        found.append(
            f"The step of {step:g} is too long for the rates: one step takes {max(most):.3g} times "
            f"the people in {list(shares)[int(np.argmax(most))]} out of it. The result is the "
            "difference equation's, and its rates are not lengths of stay. Shorten the step, or use "
            'method = "ode".'
        )
    if np.abs(times / step - np.round(times / step)).max() > 1e-6:
        found.append(
            f"Some output times fall between steps of {step:g} {timeline.unit}s, so they are "
            "read off a straight line. Make 'every' and the duration multiples of the step."
        )
    return found


def _rebound(runner: Runner, paths: Paths) -> list[str]:
    dynamics = runner.dynamics
    infected = find_infection(dynamics).infected
    if not infected or not counts_people(dynamics):
        return []
    timeline = dynamics.description.timeline
    times = paths.time
    if len(times) > 200 and set(infected) <= set(paths.series):
        people = sum(paths.series[name][0].reshape(len(times), -1).sum(1) for name in infected)
    else:
        times = np.union1d(times, np.linspace(0, timeline.duration, 201))
        everyone = add_all(total(dynamics.compartments[name].size) for name in infected)
        people = runner.trace([everyone], times)[0][0]
    present = np.flatnonzero(np.asarray(people) >= 1 - 1e-9)
    between = np.asarray(people)[present[0] : present[-1] + 1] if len(present) else np.ones(1)
    if between.min() >= 1 - 1e-9:
        return []
    return [
        f"The infected fall below one person, to {between.min():.2g} at "
        f"{timeline.say(times[present[0] + between.argmin()])}, and later rebound. In a real "
        "population the infection could well have died out there, unless it is brought in again."
    ]


def _backward_flows(paths: Paths) -> list[str]:
    found = []
    for name in paths.runner.dynamics.tables.flows:
        values = paths.series[name][0] if name in paths.series else np.zeros(1)
        if values.min() < -1e-6 * np.abs(values).max():
            found.append(
                f"The rate of '{name}' is negative at times, so it moves people backwards. "
                "Check its sign, and that each share in it is from 0 to 1."
            )
    return found
