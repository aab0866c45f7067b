"""Checks on the arguments of the public verbs."""

from numbers import Integral
from typing import TypeVar

import numpy as np

from kermack._errors import KermackError, shorten
from kermack._language.expressions import constant
from kermack._language.graph import Array
from kermack._language.schema import is_expression
from kermack._language.validation import plain

MOST = {
    "draws": 100_000_000,
    "threads": 1024,
    "starts": 10_000,
    "window": 100_000,
    "periods": 1000,
    "chains": 1000,
    "introductions": 10**9,
    "steps": 10_000_000,
    "seed": 2**63 - 1,
}

Count = TypeVar("Count", int, int | None)


def whole(name: str, value: Count, least: int) -> Count:
    if value is None and name != "seed":
        return value
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= MOST[name]
    ):
        raise KermackError(
            f"'{name}' must be a whole number from {least} to {MOST[name]:,}, not {value!r}."
        )
    return int(value)


def swept(name: str, values: object) -> Array:
    """Values from a list, from "a,b,c", or evenly spaced from "low:high:count"."""
    values = plain(values)
    if isinstance(values, str) and values.count(":") == 2:
        low, high, count = map(constant, values.split(":"))
        if count.is_integer() and 1 <= count <= 100_000:
            return np.array([float(f"{x:.14g}") for x in np.linspace(low, high, int(count))])
    listed = values.strip("[]").split(",") if isinstance(values, str) else values
    if not isinstance(listed, list) or not all(
        is_expression(v) and ":" not in str(v) for v in listed
    ):
        raise KermackError(
            f"Cannot sweep '{name}' over {shorten(repr(values))}. Give a list, or low:high:count."
        )
    return np.array([constant(value) for value in listed])
