"""The result of `Model.fit`."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

from kermack._engine.simulation import Paths
from kermack._facade.arguments import whole
from kermack._facade.comparison import Comparison
from kermack._facade.result import Result
from kermack._facade.simulation import Simulation
from kermack._inference.comparison import compare
from kermack._inference.fitting import Estimate
from kermack._inference.predictive import FittedSeries, fitted_series
from kermack._report import listings
from kermack._report.words import Listing

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure


class Fit(Result):
    """Estimates of the free parameters, with their uncertainty."""

    def __init__(self, estimate: Estimate) -> None:
        self._estimate = estimate

    @property
    def parameters(self) -> dict[str, dict[str, float]]:
        """By name or NAME[level]: the `estimate`, and the `lower` and `upper` ends of 95%."""
        estimate = self._estimate
        columns = {"estimate": estimate.values, "lower": estimate.lower, "upper": estimate.upper}
        return {
            estimate.space.names[i]: {key: float(values[i]) for key, values in columns.items()}
            for i in estimate.space.shown
        }

    @property
    def loss(self) -> float:
        """The full negative log-likelihood, or the sum of squares, without any prior."""
        return self._estimate.best.loss

    @property
    def converged(self) -> bool:
        return self._estimate.converged

    @property
    def undetermined(self) -> list[str]:
        """The parameters that the data do not pin down."""
        return self._estimate.named(self._estimate.curvature.undetermined)

    @property
    def warnings(self) -> list[str]:
        return list(self._estimate.warnings)

    def simulate(self) -> Simulation:
        """The run at the estimate."""
        return Simulation(Paths.of(self._estimate.runner))

    def compare(self, *, draws: int | None = None) -> Comparison:
        """Run every scenario at the estimate, and on `draws` shared draws from its uncertainty."""
        estimate = self._estimate
        count = whole("draws", draws, 0)
        return Comparison(
            compare(estimate.dynamics, estimate, count, estimate.seed, estimate.objective.threads)
        )

    def to_pandas(self) -> "pd.DataFrame":
        from kermack._report import frames

        return frames.estimates(self._estimate)

    def to_xarray(self) -> "xr.Dataset":
        return self.to_pandas().set_index("parameter").to_xarray()

    def plot(self) -> "Figure":
        from kermack._report import figures

        return figures.fit(self._estimate.dynamics.description, self._series)

    @cached_property
    def _series(self) -> list[FittedSeries]:
        return fitted_series(self._estimate)

    def _json(self) -> dict[str, Any]:
        return {
            key: getattr(self, key) for key in ("parameters", "loss", "converged", "undetermined")
        }

    def _listings(self) -> list[Listing]:
        return [listings.estimates(self._estimate)]

    def _frames(self) -> dict[str, "pd.DataFrame"]:
        from kermack._report import frames

        timeline = self._estimate.dynamics.description.timeline
        return {"estimates": self.to_pandas(), "fit": frames.fitted(timeline, self._series)}
