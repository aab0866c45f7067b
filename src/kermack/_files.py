"""Reading files within a limit, and writing them whole, never over an input."""

import os
import uuid
from collections.abc import Iterable, Mapping
from pathlib import Path

from kermack._errors import KermackError, suggest


def write_all(contents: Mapping[Path, bytes], inputs: Iterable[Path] = ()) -> None:
    """Write every file beside its target, and rename them only when all are complete."""
    protected = [path for path in inputs if path.exists()]
    for target in contents:
        if target.is_dir():
            raise KermackError(f"'{target}' is a folder. Give --out the name of a file.")
        if target.exists() and any(target.samefile(path) for path in protected):
            raise KermackError(f"'{target}' is an input of this run. Choose another --out.")
    drafts: dict[Path, Path] = {}
    try:
        for target, content in contents.items():
            target.parent.mkdir(parents=True, exist_ok=True)
            drafts[target] = target.with_name(f".{uuid.uuid4().hex}.part")
            drafts[target].write_bytes(content)
        for target, draft in drafts.items():
            os.replace(draft, target)
    except OSError as error:
        raise KermackError(
            f"Cannot write '{target}': {error.strerror}. Choose another --out."
        ) from None
    finally:
        for draft in drafts.values():
            if draft.exists():
                draft.unlink()


def read_bytes(path: Path, most: int) -> bytes:
    """The content of a file that a user named, refused quickly if it is over `most` bytes."""
    try:
        if path.is_dir():
            raise KermackError(f"'{path}' is a folder. Name a file in it.")
        with path.open("rb") as file:
            content = b"" if path.stat().st_size > most else file.read(most + 1)
            if path.stat().st_size > most or len(content) > most:
                raise KermackError(f"'{path}' is over the limit of {most // 10**6:,} MB. Split it.")
            return content
    except FileNotFoundError:
        beside = sorted(p.name for p in path.parent.glob("*.*"))
        hint = suggest(path.name, beside, "files in that folder") if beside else "Check the path."
        raise KermackError(f"There is no file '{path}'. {hint}", key="file") from None
    except (OSError, ValueError) as error:
        raise KermackError(f"Cannot read '{path}': {error}. Check the path.") from None
