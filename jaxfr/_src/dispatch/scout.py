"""Learning how a function of the user's would run its search, without running one."""

import contextvars
from collections.abc import Callable
from typing import TypeVar

from jaxfr._src.trees import is_staged

T = TypeVar("T")
_members = contextvars.ContextVar("members", default=0)


class Sighted(BaseException):
    """It is no `Exception`, so that it passes through the handlers of the user's function."""

    def __init__(self, eager: bool, in_kernel: bool, hands_on: bool) -> None:
        self.eager = eager  # whether it sees its values, and so need not have XLA compile a search
        self.in_kernel, self.hands_on = in_kernel, hands_on  # in a batch of the size that was asked about
        self.staged = is_staged()  # as under a jit


def until_a_search(work: Callable[[], T], members: int) -> T | Sighted:
    """What `work` returns; or, if it begins a search, how that runs for so many members."""
    token = _members.set(members)
    try:
        return work()
    except Sighted as sighted:
        return sighted
    finally:
        _members.reset(token)


def announce(sighted: Callable[[int], Sighted]) -> None:
    if members := _members.get():
        raise sighted(members)
