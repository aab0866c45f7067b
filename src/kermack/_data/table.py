"""A file as named columns of text."""

import hashlib
import io
from pathlib import Path

import numpy as np
import pandas as pd

from kermack._data.source import Source
from kermack._errors import KermackError, suggest
from kermack._files import read_bytes


class Table:
    def __init__(self, name: str, digest: str, cells: pd.DataFrame) -> None:
        self.name, self.digest, self.cells = name, digest, cells

    @property
    def columns(self) -> list[str]:
        return list(self.cells.columns)

    def texts(self, column: str) -> np.ndarray:
        if column not in self.columns:
            hint = suggest(column, self.columns, "columns")
            raise KermackError(f"'{self.name}' has no column '{column}'. {hint}", key="column")
        return self.cells[column].str.strip().to_numpy(object)

    def numbers(self, column: str) -> np.ndarray:
        return pd.to_numeric(self.texts(column), errors="coerce").astype(float)


def read_table(source: Source, header: bool = True) -> Table:
    if isinstance(source.origin, Path):
        name, content = str(source.origin), read_bytes(source.origin, 500_000_000)
    else:
        name, content = "the DataFrame", source.origin.to_csv(index=False).encode()
    cells = pd.read_csv(
        io.BytesIO(content), dtype=str, keep_default_na=False, header=0 if header else None
    )
    table = Table(name, hashlib.sha256(content).hexdigest(), cells.rename(columns=str))
    for column, wanted in source.where.items():
        texts = table.texts(column)
        for value in set(wanted) - set(texts):
            hint = suggest(value, dict.fromkeys(texts), "values")
            raise KermackError(f"No row of '{name}' has {column} = '{value}'. {hint}")
        table.cells = table.cells[np.isin(texts, wanted)]
    return table
