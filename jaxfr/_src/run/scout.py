"""Learning whether a function of the user's would run a search on the host, without running one."""

import contextvars
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")
_scouting = contextvars.ContextVar("scouting", default=False)


class Sighted(BaseException):
    """It is no `Exception`, so that it passes through the handlers of the user's function."""

    def __init__(self, on_host: bool) -> None:
        self.on_host = on_host


def until_a_search(work: Callable[[], T]) -> T | Sighted:
    """What `work` returns; or, if it begins a search, on which engine."""
    token = _scouting.set(True)
    try:
        return work()
    except Sighted as sighted:
        return sighted
    finally:
        _scouting.reset(token)


def announce(on_host: bool) -> None:
    if _scouting.get():
        raise Sighted(on_host)
