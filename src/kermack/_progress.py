"""Long work reports its progress here; the command line decides whether anyone sees it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Listener = Callable[[str, int, int | None], None]

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)
_insistent: ContextVar[Listener | None] = ContextVar("insistent", default=None)


def report(task: str, done: int, total: int | None = None) -> None:
    listener = _insistent.get() or _listener.get()
    if listener:
        listener(task, done, total)


@contextmanager
def listening(listener: Listener | None, insistent: bool = False) -> Iterator[None]:
    """Inner work may silence a listener, unless it is `insistent`. A listener stops work by raising."""
    variable = _insistent if insistent else _listener
    token = variable.set(listener)
    try:
        yield
    finally:
        variable.reset(token)
