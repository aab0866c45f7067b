"""Moving whole people along channels, as generated code."""

import math

from kermack._engine.ir import INT, REAL, Function, Local, Memory, Module, Value
from kermack._engine.layout import Frame, Layout, Status
from kermack._engine.randomness import MANY, emit_binomial, leaving_chance
from kermack._language.graph import size_of
from kermack._language.system import Channels


class Table:
    """A group of channels in order of source. A row is the channel's cell, source, target and tally."""

    def __init__(self, frame: Frame, channels: tuple[Channels, ...]) -> None:
        self.frame, self.channels = frame, channels
        self.count = sum(size_of(own.dims) for own in channels)
        self.rows = frame.indices + frame.layout.tables[channels]
        self.amounts = (frame.work + frame.layout.amounts).viewed(REAL)

    def fill(self, time: Value, prepared: bool = False) -> None:
        """Compute each channel's rate, or for a pulse the people that it moves on average."""
        cells, targets = self.frame.work + self.frame.layout.amounts, []
        for own in self.channels:
            targets.append((own.amount, own.dims, cells))
            cells += size_of(own.dims)
        self.frame.assign(targets, time, prepared=prepared)


def move(state: Memory, row: Memory, people: Value | float) -> None:
    """A channel with no source, target or tally names a spare cell in its place."""
    for place, sign in (1, -1), (2, 1), (3, 1):
        cell = row[place]
        state[cell] = state[cell] + people * sign


def emit_scatter(module: Module, layout: Layout) -> Function:
    """(rows, count, step): draw every channel at once, from the sizes before any of them.

    Those who leave a state are drawn first and then shared out, so nobody leaves twice. A step of
    zero is a pulse, whose amounts are people rather than rates.
    """
    binomial = emit_binomial(module)
    frame = Frame(module, layout, "scatter", INT, INT, REAL)
    function, (offset, count, step) = frame.function, frame.arguments
    rows, amounts, state = (
        frame.indices + offset,
        (frame.work + layout.amounts).viewed(REAL),
        frame.state.viewed(REAL),
    )
    words, pulse = (frame.work + layout.random).viewed(INT), step.equals(0)

    def draw(trials: Value, chance: Value) -> Value:
        return function.call(binomial, words, trials, chance)

    first = Local(function.integer(0))
    with function.repeat() as groups:
        groups.only_while(first.get() < count)
        source, last, whole = rows[first.get() * 4 + 1], Local(first.get()), Local(step.like(0))
        with function.repeat() as loop:
            loop.only_while((last.get() < count) & rows[last.get() * 4 + 1].equals(source))
            amount = amounts[rows[last.get() * 4]]
            with function.when(~((amount >= 0) & (amount < math.inf))):
                frame.stop(frame.running(), Status.STALLED)
            whole.set(whole.get() + amount)
            last.set(last.get() + 1)
        outside, size, leaving = source.equals(layout.length), state[source], Local(step.like(0))
        with function.when((whole.get() > 0) & (whole.get() < math.inf) & (outside | (size > 0))):
            mean = whole.get() * pulse.choose(1, step)
            trials = outside.choose(pulse.choose(1, MANY), size)
            sure = (outside & pulse).choose(mean.math("floor"), 0)
            chance = Local((mean - sure) / trials)
            with function.when(~outside & ~pulse):
                chance.set(leaving_chance(chance.get()))
            with function.when(chance.get() > 1 + 1e-9):
                frame.stop(frame.running(), Status.NEGATIVE)
            leaving.set(sure + draw(trials, chance.get().min(1)))
        with function.count(first.get(), last.get()) as i:
            cell = rows[i * 4]
            amount, taken = amounts[cell], Local(leaving.get())
            with function.when((taken.get() > 0) & (i + 1 < last.get())):
                taken.set(
                    draw(
                        taken.get(),
                        (amount >= whole.get() * (1 - 1e-13)).choose(1, amount / whole.get()),
                    )
                )
            whole.set(whole.get() - amount)
            leaving.set(leaving.get() - taken.get())
            amounts[cell] = taken.get()
        first.set(last.get())
    with function.count(0, count) as i:
        move(state, rows + i * 4, amounts[rows[i * 4]])
    return function.finish()
