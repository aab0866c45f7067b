"""The result of `Model.simulate`."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from kermack._analysis.cautions import cautions
from kermack._analysis.summaries import Summary, summarise
from kermack._engine.simulation import Paths
from kermack._errors import KermackError, suggest
from kermack._facade.result import Result
from kermack._language.graph import Array
from kermack._language.names import element_names, find_level, split_target
from kermack._report import listings
from kermack._report.words import Listing

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure

QUANTILES = (0.025, 0.25, 0.5, 0.75, 0.975)
PER_100K = 5.0


class Simulation(Result):
    """One run, or one for each draw. A flow's entry is its total since the time before."""

    def __init__(self, paths: Paths, notes: tuple[str, ...] = ()) -> None:
        self._paths, self._notes = paths, notes
        self._dynamics = paths.runner.dynamics
        self._description = self._dynamics.description
        self._draws = paths.runner.lanes or 0
        self._per_100k = PER_100K

    @property
    def time(self) -> Array:
        """The output times, from 0, in the model's unit."""
        return self._paths.time

    @cached_property
    def warnings(self) -> list[str]:
        return [*self._notes, *cautions(self._paths)]

    def __getitem__(self, name: str) -> Array:
        """A series by draw (if there are draws), time, then strata. "I[old]" picks a level."""
        name, labels = split_target(name)
        if name not in self._paths.series:
            raise KermackError(
                f"There is no series '{name}'. {suggest(name, self._paths.series, 'series')}"
            )
        values, axes = self._paths.series[name], list(self._description.strata)
        for label in labels:
            axis, place = find_level(axes[:1] if axes and label in axes[0].places else axes, label)
            values = np.moveaxis(values, 2 + axes.index(axis), 0)[place]
            axes.remove(axis)
        return values if self._draws else values[0]

    def summary(self, per_100k: float = PER_100K) -> dict[str, Any]:
        """`peak` and `peak_time` by compartment, `share_infected`, `duration` and `threshold_time`.

        The threshold is `per_100k` infectious people in 100,000. Each value is a number, or an
        array by draw, and is NaN where it does not apply.
        """
        summary = (
            self._summary if per_100k == self._per_100k else summarise(self._paths.runner, per_100k)
        )

        def shaped(values: Any) -> Any:
            if isinstance(values, dict):
                return {name: shaped(value) for name, value in values.items()}
            return values if self._draws else float(values[0])

        return shaped(vars(summary))

    @cached_property
    def _summary(self) -> Summary:
        return summarise(self._paths.runner, self._per_100k)

    def to_pandas(self) -> "pd.DataFrame":
        from kermack._report.frames import long_table

        return long_table(self._paths, {"value": self._paths.series}, self._draws)

    def to_xarray(self) -> "xr.Dataset":
        import xarray as xr

        from kermack._report.frames import time_columns

        taken = {*self._paths.series, "draw", "time", "date", "scenario"}
        levels = {
            a.name + "_level" * (a.name in taken): list(a.labels) for a in self._description.strata
        }
        dims = ["draw"] * bool(self._draws) + ["time", *levels]
        times = {
            k: ("time", v) for k, v in time_columns(self._description.timeline, self.time).items()
        }
        series = {n + "_" * (n in (*dims, *times)): (dims, self[n]) for n in self._paths.series}
        return xr.Dataset(series, times | levels)

    def plot(self) -> "Figure":
        from kermack._report import figures

        return figures.run(self._paths)

    def _flat(self) -> dict[str, Array]:
        """Each series' total, then each of its elements, by lane and time."""
        flat = {}
        for name, values in self._paths.series.items():
            flat[name] = self._paths.total(name)
            if self._description.strata:
                elements = np.moveaxis(values.reshape(*values.shape[:2], -1), 2, 0)
                flat |= zip(element_names(name, self._description.strata), elements, strict=True)
        return flat

    def _json(self) -> dict[str, Any]:
        flat = self._flat()
        found: dict[str, Any] = {"time": self.time}
        if self._description.timeline.start:
            found["dates"] = [self._description.timeline.say(time) for time in self.time]
        if not self._draws:
            return found | {
                "series": {n: v[0] for n, v in flat.items()},
                "summary": self.summary(self._per_100k),
            }
        statistics = _statistics(flat)
        quantiles = {str(share): statistics[f"q{share}"] for share in QUANTILES}
        return found | {
            "draws": self._draws,
            "series": statistics["mean"],
            "sd": statistics["sd"],
            "quantiles": quantiles,
        }

    def _listings(self) -> list[Listing]:
        if self._draws:
            return listings.run(self._paths, None)
        epidemic = listings.epidemics(self._dynamics, {"": self._summary}, self._per_100k)
        return listings.run(self._paths, self._summary) + epidemic

    def _frames(self) -> dict[str, "pd.DataFrame"]:
        from kermack._report.frames import long_table

        series = self._paths.series
        return {
            "series": long_table(
                self._paths, _statistics(series) if self._draws else {"value": series}
            )
        }


def _statistics(series: dict[str, Array]) -> dict[str, dict[str, Array]]:
    quantiles = {name: np.quantile(values, QUANTILES, axis=0) for name, values in series.items()}
    return {
        "mean": {name: values.mean(0) for name, values in series.items()},
        "sd": {name: values.std(0, ddof=int(len(values) > 1)) for name, values in series.items()},
        **{
            f"q{share}": {n: q[i] for n, q in quantiles.items()}
            for i, share in enumerate(QUANTILES)
        },
    }
