"""What to read, and what was read."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kermack._errors import KermackError

KINDS = ("level", "new", "cumulative", "cases")

# The options that pass unchanged from a model file or a command to a `Source`.
READING_OPTIONS = (
    "sum",
    "weeks",
    "dates",
    "dated",
    "decimal",
    "falls",
    "absent",
    "sheet",
    "encoding",
)


class TooEarly(KermackError):
    """A series has no row as early as its `as_of`."""


@dataclass(frozen=True, eq=False)
class Source:
    """`origin` is a path, an `Address` or a DataFrame. `by` names columns that split the rows.

    Rows later than `as_of` are never looked at. The other fields are the keys of the same names
    in a model file.
    """

    origin: Any
    time: tuple[str, ...] = ()
    column: tuple[str, ...] = ()
    where: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    by: tuple[str, ...] = ()
    kind: str | None = None
    sum: bool = False
    weeks: str | None = None
    dates: str | None = None
    dated: str | None = None
    decimal: str | None = None
    falls: str | None = None
    absent: str | None = None
    sheet: str | int | None = None
    encoding: str | None = None
    as_of: Any = None


@dataclass(frozen=True, eq=False)
class Series:
    """Times are ascending dates or numbers. A count covers the time after `since`; NaN is missing."""

    time: NDArray[Any]
    since: NDArray[Any]
    value: NDArray[np.float64]

    def taking(self, rows: Any) -> "Series":
        return Series(self.time[rows], self.since[rows], self.value[rows])

    @property
    def reported(self) -> "Series":
        """The rows that have a value."""
        return self.taking(~np.isnan(self.value))


@dataclass(frozen=True, eq=False)
class Reading:
    """A series for each combination of labels in the `by` columns."""

    groups: dict[tuple[str, ...], Series]
    warnings: tuple[str, ...]
    name: str
    digest: str


def say(time: Any) -> str:
    return str(time) if isinstance(time, np.datetime64) else f"time {time:g}"


def say_all(times: NDArray[Any], most: int = 8) -> str:
    more = f" and {len(times) - most:,} more" if len(times) > most else ""
    return ", ".join(map(say, times[:most])) + more
