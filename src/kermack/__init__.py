"""Compartmental epidemic models: write the flows once, then simulate, analyse, fit and compare.

The names here are the whole public interface. Each is imported when it is first used.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

if _TYPE_CHECKING:
    from kermack._engine.cluster import cluster
    from kermack._errors import KermackError
    from kermack._facade.analysis import Analysis
    from kermack._facade.comparison import Comparison
    from kermack._facade.conversion import Conversion, convert
    from kermack._facade.data import Data, read
    from kermack._facade.fit import Fit
    from kermack._facade.forecast import Forecast
    from kermack._facade.model import Model, fit_all, load
    from kermack._facade.outbreak import Outbreak, outbreak
    from kermack._facade.renewal import Rt, rt
    from kermack._facade.report import Report
    from kermack._facade.scores import Scores, score
    from kermack._facade.sensitivity import Sensitivity
    from kermack._facade.simulation import Simulation
    from kermack._facade.sweep import Sweep

__all__ = [
    "Analysis",
    "Comparison",
    "Conversion",
    "Data",
    "Fit",
    "Forecast",
    "KermackError",
    "Model",
    "Outbreak",
    "Report",
    "Rt",
    "Scores",
    "Sensitivity",
    "Simulation",
    "Sweep",
    "cluster",
    "convert",
    "fit_all",
    "load",
    "outbreak",
    "read",
    "rt",
    "score",
]

_HOMES = {
    "Analysis": "_facade.analysis",
    "Comparison": "_facade.comparison",
    "Data": "_facade.data",
    "Fit": "_facade.fit",
    "KermackError": "_errors",
    "Model": "_facade.model",
    "Outbreak": "_facade.outbreak",
    "Sensitivity": "_facade.sensitivity",
    "outbreak": "_facade.outbreak",
    "Report": "_facade.report",
    "Simulation": "_facade.simulation",
    "Sweep": "_facade.sweep",
    "Conversion": "_facade.conversion",
    "convert": "_facade.conversion",
    "Forecast": "_facade.forecast",
    "Rt": "_facade.renewal",
    "rt": "_facade.renewal",
    "Scores": "_facade.scores",
    "score": "_facade.scores",
    "cluster": "_engine.cluster",
    "fit_all": "_facade.model",
    "load": "_facade.model",
    "read": "_facade.data",
}


def __getattr__(name: str) -> object:
    if name == "__version__":
        return _import_module("importlib.metadata").version("kermack")
    if name not in _HOMES:
        raise AttributeError(f"module 'kermack' has no attribute '{name}'")
    return getattr(_import_module(f"kermack.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
