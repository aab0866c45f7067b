"""One stochastic run as generated code: event by event, or in binomial steps."""

import math

import numpy as np

from kermack._engine.equations import Equations
from kermack._engine.ir import INT, REAL, Local, Value
from kermack._engine.layout import Control, Frame, Status
from kermack._engine.moves import Table, move
from kermack._engine.randomness import logarithm, uniform
from kermack._engine.recording import Outputs
from kermack._engine.stepping import polynomial

_IN_REGISTERS = 12  # channels
# From five evenly spaced values to the terms of their quartic's integral.
_INTEGRAL = (
    np.linalg.inv(np.vander(np.linspace(0, 1, 5), increasing=True)) / np.arange(1, 6)[:, None]
).tolist()


class ChanceRun:
    """The kernel has one lane, so everything here is a plain number."""

    def __init__(self, frame: Frame, equations: Equations, outputs: Outputs) -> None:
        self.frame, self.equations, self.outputs = frame, equations, outputs
        self.function, self.layout = frame.function, frame.layout
        self.controls, self.state = frame.work.viewed(REAL), frame.state.viewed(REAL)
        self.words = (frame.work + frame.layout.random).viewed(INT)
        self.table = Table(frame, frame.layout.system.channels)
        self.time, self.next = Local(self.controls[Control.TIME]), Local(self.function.integer(0))
        self.instant = frame.instant.only()

    def run(self, cancelled: Value) -> None:
        frame, function, system = self.frame, self.function, self.layout.system
        frame.call(self.equations.begin)
        self._round_start()
        self._settle()
        # What is left of a unit exponential. Stops leave it alone, so scenarios keep in step.
        self.wait, self.span = Local(self._exponential()), Local(self.controls[Control.END])
        timed = [own.amount for own in system.channels] + [
            e.due for e in system.events if not e.time
        ]
        varying = any("time" in node.uses for node in timed)
        advance = (
            self._step
            if system.method == "binomial"
            else self._varying
            if varying
            else self._steady
        )
        with function.repeat() as loop:
            flag = function.emit(INT, f"load volatile i64, {cancelled}")
            going = self.time.get() < self.controls[Control.END] - self.instant
            loop.only_while(frame.running().any() & flag.equals(0) & going)
            advance()
        self.controls[Control.TIME] = self.time.get()
        self._record(self.time.get().like(math.inf))
        frame.stop(frame.running(), Status.DONE)

    def _exponential(self) -> Value:
        return -logarithm(uniform(self.words))

    def _round_start(self) -> None:
        """Systematic rounding: each size goes up or down, and its mean and any whole total are kept."""
        carried = Local(uniform(self.words))
        with self.function.count(0, self.layout.compartments) as i:
            size = self.state[i]
            whole = size.math("floor")
            part = carried.get() + (size - whole)
            self.state[i] = whole + part.math("floor")
            carried.set(part - part.math("floor"))

    def _settle(self) -> None:
        self.controls[Control.TIME] = self.time.get()
        self.frame.call(self.equations.settle, self.frame.lanes(1))

    def _record(self, limit: Value) -> None:
        outputs, function = self.outputs, self.function
        with function.repeat() as loop:
            place = self.next.get()
            loop.only_while(outputs.times[place] < limit - self.instant)
            with function.count(0, outputs.row_count) as row:
                people = Local(limit.like(0))
                with function.count(outputs.rows[row * 2], outputs.rows[row * 2 + 1]) as i:
                    people.set(people.get() + self.state[i])
                outputs.values[place * outputs.row_count + row] = people.get()
            with function.count(self.layout.driving, self.layout.moving) as i:
                self.state[i] = 0
            self.next.set(place + 1)

    def _reach(self, time: Value) -> None:
        self._record(time)
        self.time.set(time)

    def _step(self) -> None:
        """To the next multiple of the step, or to an event that comes before it."""
        length, now, table = self.controls[Control.LONGEST_STEP], self.time.get(), self.table
        after = ((((now + self.instant) / length).math("floor") + 1) * length).min(
            self.controls[Control.NEXT_EVENT]
        )
        self._record(after)
        table.fill(((now + after) * 0.5).splat(1), prepared=True)
        assert self.equations.scatter
        numbers = (
            self.function.integer(n) for n in (self.layout.tables[table.channels], table.count)
        )
        self.frame.call(self.equations.scatter, *numbers, after - now)
        self.time.set(after)
        if self.layout.system.events:
            self._settle()

    def _total(self, time: Value) -> Value:
        """The rate of anything at all. Each channel's cell is left holding the running sum."""
        table, amounts = self.table, self.table.amounts
        table.fill(time.splat(1), prepared=True)
        running, lowest = Local(time.like(0)), Local(time.like(0))

        def add(i: Value | int, source: Value | int) -> None:
            rate = (self.state[source] > 0).choose(amounts[i], 0)
            lowest.set(lowest.get().min(rate))
            running.set(running.get() + rate)
            amounts[i] = running.get()

        self.state[self.layout.length] = 1  # outside never runs out
        if table.count <= _IN_REGISTERS:
            for i, source, _, _ in self.layout.rows[table.channels].tolist():
                add(i, source)
        else:
            with self.function.count(0, table.count) as place:
                add(place, table.rows[place * 4 + 1])
        with self.function.when(~((lowest.get() >= 0) & (running.get() < math.inf))):
            self.frame.stop(self.frame.running(), Status.STALLED)
        return running.get()

    def _jump(self, total: Value) -> None:
        table, mark = self.table, uniform(self.words) * total
        if table.count <= _IN_REGISTERS:
            # Fixed addresses and no branch: every cell is changed, by nothing unless it is chosen.
            passed = [(table.amounts[i] <= mark).choose(1, 0) for i in range(table.count)]
            changes: dict[int, Value] = {}
            for i, *cells in self.layout.rows[table.channels].tolist():
                chosen = (passed[i - 1] if i else mark.like(1)) - passed[i]
                for cell, change in zip(cells, (-chosen, chosen, chosen), strict=True):
                    changes[cell] = changes[cell] + change if cell in changes else change
            for cell in changes.keys() - {self.layout.length}:
                self.state[cell] += changes[cell]
        else:
            place, size = self.function.integer(0), table.count
            while size > 1:
                beyond = table.amounts[place + (size // 2 - 1)] <= mark
                place, size = beyond.choose(place + size // 2, place), size - size // 2
            with self.function.when(total > 0):
                move(self.state, table.rows + place * 4, 1)
        self.wait.set(self._exponential())
        if self.equations.watch:
            with self.function.when(self._due(self.time.get())):
                self._settle()

    def _due(self, time: Value) -> Value:
        assert self.equations.watch
        return (
            self.frame.call(self.equations.watch, time.splat(1), self.frame.state).only().differs(0)
        )

    def _steady(self) -> None:
        """Gillespie's direct method."""
        now, stop = self.time.get(), self.controls[Control.NEXT_EVENT]
        total = self._total(now)
        after = now + self.wait.get() / total
        happens = after < stop
        self._reach(stop.min(after))
        with self.function.when(happens):
            self._jump(total)
        with self.function.when(~happens):
            self.wait.set((self.wait.get() - total * (stop - now)).max(0))
            self._settle()

    def _varying(self) -> None:
        """The next event comes when the integral of the rate, taken to 1e-9, uses up the wait."""
        function, now, wait = self.function, self.time.get(), self.wait.get()
        rates, least = [self._total(now)], self.instant * 100
        length = (
            self.span.get()
            .min(self.controls[Control.LONGEST_STEP])
            .min(wait * 1.5 / rates[0])
            .max(least)
        )
        end = self._first_due(now, (now + length).min(self.controls[Control.NEXT_EVENT]))
        length = end - now
        samples = function.allocate(REAL, 5)
        with function.count(1, 5) as i:
            samples[i] = self._total(now + length * i.cast("sitofp", REAL) * 0.25)
        rates += [samples[i] for i in range(1, 5)]
        terms = [
            sum((r * w for r, w in zip(rates[1:], row[1:], strict=True)), rates[0] * row[0])
            * length
            for row in _INTEGRAL
        ]

        whole, simpson = (
            polynomial(terms, now.like(1)),
            (rates[0] + rates[2] * 2 + rates[4] + (rates[1] + rates[3]) * 4) * length / 12,
        )
        good = (abs(whole - simpson) <= 1e-9) | (length <= least * 2)
        self.span.set(good.choose(self.span.get().max(length * 2), length * 0.5))
        with function.when(good & (whole >= wait)):
            low, width = Local(now.like(0)), Local(now.like(1))
            with function.count(0, 40):
                width.set(width.get() * 0.5)
                low.set(
                    (polynomial(terms, low.get() + width.get()) < wait).choose(
                        low.get() + width.get(), low.get()
                    )
                )
            self._reach(now + length * low.get())
            self._jump(self._total(self.time.get()))
        with function.when(good & (whole < wait)):
            self._reach(end)
            self.wait.set(wait - whole)
            if self.layout.system.events:
                self._settle()

    def _first_due(self, now: Value, end: Value) -> Value:
        """`end`, or the time before it at which a watched event falls due."""
        low, high = Local(now), Local(end)
        if self.equations.watch:
            with self.function.when(self._due(end)), self.function.count(0, 52):
                middle = (low.get() + high.get()) * 0.5
                due = self._due(middle)
                low.set(due.choose(low.get(), middle))
                high.set(due.choose(middle, high.get()))
        return high.get()
