"""`score`, and its result."""

import re
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from kermack._data.hub import read_forecasts
from kermack._errors import KermackError, listing
from kermack._facade.data import origin_of
from kermack._facade.forecast import Forecast
from kermack._facade.result import Result
from kermack._facade.truth import matched, read_truth, with_known_labels
from kermack._inference.scoring import TASK, grouped, scored, summary
from kermack._report.words import Listing, number, percent

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

Tables = dict[str, pd.DataFrame]


def score(
    forecasts: Any, data: Any, *, baseline: Any = None, target: str | None = None, **keys: Any
) -> "Scores":
    """Score hubverse files, DataFrames or results of `forecast` against the `data` that came later.

    `forecasts` is one of those, a list, or a mapping by name. `target` says which of several
    the data are. The other keywords are those of `read`.
    """
    tables, name, warnings = gathered(forecasts, baseline)
    truth, notes = read_truth(data, keys, pd.concat(tables.values()), target)
    return Scores(tables, name, truth, warnings + notes)


def gathered(
    forecasts: Any, baseline: Any, taken: Sequence[str] = ()
) -> tuple[Tables, str | None, list[str]]:
    """The rows of each model, the baseline's name, and warnings. Files of one model are joined."""
    if isinstance(forecasts, Mapping):
        named = [(str(name), own) for name, own in forecasts.items()]
    else:
        listed = forecasts if isinstance(forecasts, list | tuple) else [forecasts]
        named = [(_name(own, f"forecast {i}"), own) for i, own in enumerate(listed, 1)]
    if not named and not taken:
        raise KermackError("There is nothing to score. Name a file of forecasts.")
    base = None if baseline is None else _name(baseline, "baseline")
    named += [(base, baseline)] if base else []
    parts: dict[str, list[pd.DataFrame]] = {}
    warnings: list[str] = []
    for name, own in named:
        for origin in _files(own):
            frame, notes = read_forecasts(origin)
            warnings += notes
            several = "model_id" in frame and frame["model_id"].nunique() > 1
            if several and own is baseline:
                raise KermackError(f"The baseline '{name}' holds several models. Give one.")
            for model, rows in frame.groupby("model_id") if several else [(name, frame)]:
                parts.setdefault(model, []).append(rows.drop(columns="model_id", errors="ignore"))
    tables = {
        name: pd.concat(frames, ignore_index=True).drop_duplicates()
        for name, frames in parts.items()
    }
    for name, rows in tables.items():
        if name in taken or rows.duplicated([*TASK, "output_type_id"]).any():
            raise KermackError(
                f"Two different forecasts are both called '{name}'. Rename one file."
            )
    return tables, base, list(dict.fromkeys(warnings))


def _name(forecast: Any, otherwise: str) -> str:
    """A hub calls its files DATE-TEAM-MODEL, one for each round."""
    if not isinstance(forecast, str | PathLike):
        return otherwise
    return re.sub(r"^\d{4}-\d\d-\d\d-(?=.)", "", Path(forecast).stem) or otherwise


def _files(forecast: Any) -> list[Any]:
    if isinstance(forecast, Forecast):
        return [forecast.to_pandas()]
    origin = origin_of(forecast)
    if not (isinstance(origin, Path) and origin.is_dir()):
        return [origin]
    found = sorted(path for path in origin.iterdir() if path.suffix in (".csv", ".parquet"))
    if not found:
        raise KermackError(f"'{origin}' holds no .csv or .parquet file. Name one model's folder.")
    teams = sorted({_name(path, "") for path in found if _name(path, "") != path.stem})
    if len(teams) > 1:
        raise KermackError(
            f"'{origin}' holds the files of {listing(teams, 4)}. Name the files, or one model's folder."
        )
    return found


class Scores(Result):
    """The weighted interval score, where lower is better, and the coverage of each model."""

    _charted = True

    def __init__(
        self, tables: Tables, baseline: str | None, truth: pd.DataFrame, warnings: list[str]
    ) -> None:
        self._baseline, self._warnings = baseline, list(warnings)
        self._made: pd.DataFrame | None = None  # the forecasts of a backtest
        self._tasks: Tables = {}
        levels = set()
        for name, rows in tables.items():
            found, notes = matched(name, with_known_labels(rows, truth), truth)
            self._tasks[name] = scored(found)
            self._warnings += [note for note in notes if note not in self._warnings]
            levels |= set(
                found.sort_values("output_type_id").groupby(TASK)["output_type_id"].agg(tuple)
            )
        if len(levels) > 1:
            self._warnings.append(
                "The forecasts differ in their quantile levels, so their scores do not compare exactly."
            )
        if len({frozenset(own[TASK].itertuples(index=False)) for own in self._tasks.values()}) > 1:
            self._warnings.append(
                "The models did not all forecast the same places and dates. A relative score is over "
                "what a model shares with the baseline, and the mean scores do not compare."
            )

    @property
    def models(self) -> dict[str, dict[str, Any]]:
        """By name: `tasks`, `wis`, `relative_wis`, `absolute_error`, `coverage_50` and `coverage_95`,
        and the same `by_location` and `by_horizon`."""
        base = self._tasks.get(self._baseline or "")
        parts = {key: grouped(self._tasks, self._baseline, key) for key in ("location", "horizon")}
        return {
            name: summary(tasks, base) | {f"by_{key}": part[name] for key, part in parts.items()}
            for name, tasks in self._tasks.items()
        }

    @property
    def warnings(self) -> list[str]:
        return list(self._warnings)

    def to_pandas(self) -> pd.DataFrame:
        """A row for each model, target, location, round and horizon."""
        return pd.concat(self._tasks, names=["model"]).reset_index(0).reset_index(drop=True)

    def to_xarray(self) -> "xr.Dataset":
        return self.to_pandas().set_index(["model", *TASK[:-1]]).to_xarray()

    def plot(self) -> "Figure":
        from kermack._report import outlook_figures

        return outlook_figures.scores(self.to_pandas())

    def _json(self) -> dict[str, Any]:
        return {"baseline": self._baseline, "models": self.models}

    def _listings(self) -> list[Listing]:
        models, relative = self.models, self._baseline is not None
        rows = [
            [
                name,
                f"{own['tasks']:,}",
                number(own["wis"]),
                *[_ratio(own["relative_wis"])] * relative,
            ]
            + [percent(own[key], 0) for key in ("coverage_50", "coverage_95")]
            for name, own in models.items()
        ]
        header = ["Model", "Forecasts", "Score", *["Relative"] * relative, "In 50%", "In 95%"]
        note = "The score is the weighted interval score; lower is better."
        note += (
            f"\nRelative is its ratio to that of {self._baseline}, as a geometric mean over locations."
            * relative
        )
        listings = [Listing("Scores", header, rows, note=note)]
        shown = {name: own for name, own in models.items() if name != self._baseline}
        key, written = ("relative_wis", _ratio) if relative else ("wis", number)
        for part in "location", "horizon":
            labels = dict.fromkeys(label for own in shown.values() for label in own[f"by_{part}"])
            rows = [
                [
                    label,
                    *(
                        written(own[f"by_{part}"].get(label, {}).get(key, np.nan))
                        for own in shown.values()
                    ),
                ]
                for label in labels
            ]
            title = f"{'Relative score' if relative else 'Score'} by {part}"
            listings += [Listing(title, [part.capitalize(), *shown], rows)] * (len(rows) > 1)
        return listings

    def _frames(self) -> dict[str, pd.DataFrame]:
        return {"scores": self.to_pandas()} | (
            {} if self._made is None else {"forecast": self._made}
        )


def _ratio(value: float) -> str:
    return number(value) if np.isnan(value) else f"{value:.3f}"
