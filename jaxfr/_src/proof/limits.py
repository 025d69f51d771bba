"""What ends a proof early: time, size, or something for which there is no rule."""

import time
from collections.abc import Iterable, Iterator
from typing import NamedTuple, TypeVar

from jaxfr._src.jaxprs import Unreadable

MOST_NODES = 1_000_000  # about 300 MB while a graph is built
BLOCK_NUMBERS = 2**21  # the most numbers in one array of a sweep
GRACE = 1.0  # seconds for which work that has begun may run past the deadline
T = TypeVar("T")


class Unprovable(Unreadable):
    """The function cannot be bounded. The text says why."""


class OutOfTime(Unprovable):
    pass


class Clock(NamedTuple):
    deadline: float = float("inf")

    @property
    def left(self) -> float:
        return max(self.deadline - time.monotonic(), 0.0)

    def watch(self, items: Iterable[T]) -> Iterator[T]:
        """For a loop that a large function could make run far too long."""
        for item in items:
            if time.monotonic() > self.deadline + GRACE:
                raise OutOfTime("max_seconds ran out before the function had been bounded once")
            yield item


def check_size(count: int) -> None:
    if count > MOST_NODES:
        raise Unprovable(f"the function takes more than {MOST_NODES:,} operations on scalars")
