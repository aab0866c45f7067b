"""What a file seems to hold, and the lines of a model file that would read it."""

import json
import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from kermack._data import dates, records
from kermack._data.places import Reconciler, combined
from kermack._data.source import Source, say
from kermack._data.table import Table, read_table


def overview(source: Source) -> dict[str, Any]:
    table = read_table(source)
    keys: dict[str, Any] = {"file": str(source.origin)}
    keys |= {
        k: v
        for k in ("sheet", "encoding", "dates", "decimal", "weeks")
        if (v := getattr(source, k))
    }
    wide = records.wide_columns(table)
    if wide:
        used, numeric = wide, []
        days = dates.parse([table.columns[place] for place in wide], source.dates, source.weeks)
        time, rows = np.repeat(days, len(table)), np.tile(np.arange(len(table)), len(wide))
    else:
        names = source.time or next(iter(records.time_candidates(table)), ())
        used = records.time_places(table, replace(source, time=names))
        if (
            len(used) == 2
            and not source.weeks
            and re.search("week|wk|woche", table.columns[used[1]], re.I)
        ):
            keys["weeks"] = "mmwr"
            table.warnings.append(
                'The weeks are shown as MMWR weeks, as in the US. Elsewhere they are "iso".'
            )
        time = records.row_times(table, used, replace(source, weeks=keys.get("weeks")))
        rows, numeric = np.arange(len(table)), records.value_candidates(table, used)
        keys["time"] = (
            [table.columns[place] for place in used] if len(used) > 1 else table.columns[used[0]]
        )
    known = ~records.missing(time)
    found = records.Records(time[known], np.zeros(known.sum()), rows[known], used)
    telling = (
        Reconciler(table, found, source).telling(np.arange(known.sum())) if known.any() else []
    )
    key = combined(found.time, *(table.cells[place].codes[found.row] for place in telling))
    # Rows are cases if no few labels tell them apart, or if most combinations never occur.
    possible = np.prod(
        [len(np.unique(found.time)), *(len(table.cells[p].present()) for p in telling)], dtype=float
    )
    scattered = pd.Index(key).duplicated().mean() > 0.05 or (
        len(telling) > 1 and len(table) < 0.05 * possible
    )
    listed = not wide and (not numeric or scattered)
    group = combined(np.zeros(len(table)), *(table.cells[place].codes for place in telling))
    changing = [p for p in numeric if combined(group, table.cells[p].codes).max() > group.max()]
    numeric = [p for p in changing if not _is_code(table.columns[p])] or numeric
    groups = {
        table.columns[place]: table.cells[place].present().tolist()
        for place in telling
        if not listed
    }
    if not wide and not listed and numeric:
        keys["column"] = table.columns[numeric[0]]
    where = {name: values[0] for name, values in source.where.items()}
    if where := where | {
        table.columns[p]: table.cells[p].cells()[0] for p in telling if not listed
    }:
        keys["where"] = where
    keys["kind"] = (
        "cases"
        if listed
        else "cumulative"
        if _only_rises(table, found, wide or numeric[:1], telling)
        else "new"
    )
    return {
        "form": table.grid.form,
        "layout": "wide" if wide else "line list" if listed else "long",
        "rows": len(table),
        "time_columns": [] if wide else [table.columns[place] for place in used],
        "span": [say(found.time.min()), say(found.time.max())] if known.any() else None,
        "columns": [table.columns[place] for place in numeric if not listed],
        "groups": groups,
        "keys": keys,
        "observe": _observe(keys),
        "warnings": table.warnings,
    }


def _is_code(name: str) -> bool:
    return bool(
        re.search(r"(^|[ _])(id|code|codice|lat|long|lon|day|month|year|week)($|[ _])", name, re.I)
    )


def _only_rises(
    table: Table, found: records.Records, places: list[int], telling: list[int]
) -> bool:
    if not places:
        return False
    first = (
        combined(np.zeros(len(found.row)), *(table.cells[p].codes[found.row] for p in telling)) == 0
    )
    values = replace(table, decimal=".", warnings=[]).values(places)
    values = values[:, 0] if len(places) > 1 else values[0, found.row[first]]
    steps = np.diff(values[np.argsort(found.time[first], kind="stable")[: len(values)]])
    return bool(len(steps) > 3 and (steps < 0).mean() < 0.03 and (steps > 0).any())


def _observe(keys: dict[str, Any]) -> str:
    def toml(value: Any) -> str:
        if isinstance(value, dict):
            return "{ " + ", ".join(f"{toml(k)} = {toml(v)}" for k, v in value.items()) + " }"
        return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")

    lines = [
        "[observe.cases]",
        'model = "infection"  # the flow or compartment that the data count',
        'noise = "poisson"  # or negbin(k)',
    ]
    lines += [f"{key} = {toml(value)}" for key, value in keys.items()]
    return "\n".join(lines) + "  # a guess: check it against level, new, cumulative and cases"
