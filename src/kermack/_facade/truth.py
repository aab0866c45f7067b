"""The data that forecasts are scored against, by target and location."""

from dataclasses import replace
from typing import Any

import pandas as pd

from kermack._data.records import value_candidates
from kermack._data.series import read_series
from kermack._data.source import Series
from kermack._data.table import Table, read_table
from kermack._errors import KermackError, listing
from kermack._facade.data import source_of

Truth = dict[tuple[str, str], Series]

# What the hubverse calls the columns of times and of values in its target data.
_USUAL = ("target_end_date", "date"), ("observation", "value")


def read_truth(
    data: Any, keys: dict[str, Any], forecasts: pd.DataFrame, target: str | None
) -> tuple[Truth, list[str]]:
    """Without a kind, each value is compared as it stands."""
    source = source_of(data, keys)
    table = read_table(source)
    time, column = (tuple(filter(table.has, names))[:1] for names in _USUAL)
    if source.kind != "cases":
        source = replace(source, time=source.time or time, column=source.column or column)
    targets, locations = (list(forecasts[key].unique()) for key in ("target", "location"))
    if target is not None and target not in targets:
        raise KermackError(
            f"No forecast has the target '{target}'. Choose from: {listing(targets)}."
        )
    by_target = table.has("target") and target is None
    if len(targets) > 1 and target is None and not by_target:
        raise KermackError(
            f"The forecasts have several targets: {listing(targets)}. Say which the data are with --target."
        )
    place = _holding(table, locations)
    by = ("target",) * by_target + ((place,) if place else ())
    reading = read_series(replace(source, kind=source.kind or "level", by=by))
    return {
        (
            labels[0] if by_target else target or targets[0],
            labels[-1] if place else locations[0],
        ): series
        for labels, series in reading.groups.items()
    }, list(reading.warnings)


def _holding(table: Table, locations: list[str]) -> str | None:
    """The column of the data that has the forecasts' locations."""
    if table.has("location") and locations != ["all"]:
        return "location"
    numeric = value_candidates(table, [])
    for place in sorted(range(len(table.columns)), key=numeric.__contains__):
        if set(locations) <= set(table.cells[place].present()):
            return table.columns[place]
    if len(locations) > 1:
        raise KermackError(
            f"No column of '{table.name}' has the locations {listing(locations, 4)}. Call one 'location'."
        )
    return None
