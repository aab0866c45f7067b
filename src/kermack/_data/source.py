"""What to read, and what was read."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Source:
    """`origin` is a path or a pandas DataFrame. `by` names columns that split the rows."""

    origin: Path | Any
    time: tuple[str, ...] = ()
    column: tuple[str, ...] = ()
    where: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    by: tuple[str, ...] = ()
    kind: str | None = None


@dataclass(frozen=True, eq=False)
class Series:
    """Times are ascending dates or numbers. A count covers the time after `since`; NaN is missing."""

    time: NDArray[Any]
    since: NDArray[Any]
    value: NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Reading:
    """A series for each combination of labels in the `by` columns."""

    groups: dict[tuple[str, ...], Series]
    warnings: tuple[str, ...]
    name: str
    digest: str
