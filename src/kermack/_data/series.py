"""Rows to series."""

import numpy as np
import pandas as pd

from kermack._data.source import Reading, Series, Source
from kermack._data.table import read_table
from kermack._errors import KermackError


def read_series(source: Source) -> Reading:
    table = read_table(source)
    if len(source.time) != 1 or len(source.column) != 1:
        raise KermackError("Name one 'time' column and one 'column' of values.")
    time = table.numbers(source.time[0])
    if np.isnan(time).any():
        dates = pd.to_datetime(table.texts(source.time[0]), format="ISO8601", errors="coerce")
        if dates.isna().any():
            raise KermackError(f"'{source.time[0]}' must hold numbers, or dates as 2020-03-01.")
        time = dates.to_numpy().astype("datetime64[D]")
    value = table.numbers(source.column[0])
    labels = list(zip(*map(table.texts, source.by), strict=True)) or [()] * len(time)
    groups = {}
    for label in dict.fromkeys(labels):
        rows = np.flatnonzero([other == label for other in labels])
        rows = rows[np.argsort(time[rows])]
        gaps, counts = np.unique(np.diff(time[rows]), return_counts=True)
        if not len(gaps) or not gaps[0] or source.kind not in ("level", "new"):
            raise KermackError("Give two or more rows of kind level or new, one for each time.")
        groups[label] = Series(time[rows], time[rows] - gaps[counts.argmax()], value[rows])
    return Reading(groups, (), table.name, table.digest)
