"""Tables as plain text. No row is ever wrapped or cut, since half a number is a wrong number."""

import re
from collections.abc import Sequence

from kermack._report.words import Listing


def printable(text: str) -> str:
    """Users' text must not reach the terminal as control codes."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text)


def as_text(listings: Sequence[Listing], warnings: Sequence[str] = ()) -> str:
    blocks = [_table(listing) for listing in listings] + [f"Warning: {w}" for w in warnings]
    return printable("\n\n".join(blocks))


def _table(listing: Listing) -> str:
    rows = [listing.header, *listing.rows] if any(listing.header) else listing.rows
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join(
            cell.ljust(width) if i < listing.labels else cell.rjust(width)
            for i, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    ]
    return "\n".join(
        [listing.title, *(f"  {line}" for line in [*lines, *listing.note.split("\n")] if line)]
    )
