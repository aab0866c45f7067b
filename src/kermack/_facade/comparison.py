"""The result of `compare`."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from kermack._errors import KermackError, suggest
from kermack._facade.result import Result
from kermack._facade.simulation import PER_100K, Simulation
from kermack._inference.comparison import Contrast
from kermack._report import listings
from kermack._report.words import Listing

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure


class Comparison(Result):
    """Every scenario beside the baseline. Indexing by name gives its run at the estimate."""

    def __init__(self, contrast: Contrast) -> None:
        self._contrast = contrast
        self._runs = {name: Simulation(branch.paths) for name, branch in contrast.branches.items()}

    @property
    def warnings(self) -> list[str]:
        return list(self._contrast.warnings)

    def __getitem__(self, name: str) -> Simulation:
        if name not in self._runs:
            raise KermackError(
                f"There is no scenario '{name}'. {suggest(name, self._runs, 'scenarios')}"
            )
        return self._runs[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._runs)

    def to_pandas(self) -> "pd.DataFrame":
        """Each scenario's totals, peaks and final sizes, and their differences from the baseline."""
        from kermack._report import frames

        return frames.differences(self._contrast)

    def to_xarray(self) -> "xr.Dataset":
        """Each scenario's run at the estimate."""
        import xarray as xr

        runs = [run.to_xarray().expand_dims(scenario=[name]) for name, run in self._runs.items()]
        return xr.concat(runs, "scenario", fill_value=0)

    def plot(self) -> "Figure":
        from kermack._report import figures

        return figures.scenarios(self._contrast)

    def _json(self) -> dict[str, Any]:
        scenarios = {}
        for name, branch in self._contrast.branches.items():
            differences: dict[str, dict[str, Any]] = {}
            for measure, span in branch.differences.items():
                relative = {"relative": branch.relative[measure]._asdict()}
                differences.setdefault(measure.name, {})[measure.statistic] = (
                    span._asdict() | relative
                )
            scenarios[name] = self._runs[name]._json() | {"differences": differences}
        return {"scenarios": scenarios, "draws": self._contrast.draws}

    def _listings(self) -> list[Listing]:
        if self._runs["baseline"]._draws:
            return listings.averted(self._contrast)
        summaries = {name: run._summary for name, run in self._runs.items()}
        dynamics = self._runs["baseline"]._dynamics
        return listings.averted(self._contrast) + listings.epidemics(dynamics, summaries, PER_100K)

    def _frames(self) -> dict[str, "pd.DataFrame"]:
        from kermack._report import frames

        return {"differences": self.to_pandas(), "scenarios": frames.scenarios(self._contrast)}
