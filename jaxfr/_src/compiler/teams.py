"""A team of threads for one member, where a batch has too few members to fill a GPU.

Every thread runs the member's whole code, in its own memory. Only the turns of a costly loop are shared out,
and each thread then gets the others' results by shuffles. So no memory is shared, and nothing can race.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxfr._src.compiler.graph import INDEX, Node
from jaxfr._src.compiler.schedule import Counted, Repeated
from jaxfr._src.compiler.writing import OFFSET, Module, Term, Writer


class _Counter(NamedTuple):
    """Of a loop that is not in the graph."""

    value: tuple[int, str]


class TeamWriter(Writer):
    """Its target defines `%rank`, a thread's place in its team, and `@shuffle(value, rank)` for an i32."""

    def __init__(self, module: Module, size: int) -> None:
        super().__init__(module, set())
        self._size = size

    def _counted(self, step: Counted) -> None:
        is_costly = any(isinstance(inner, Counted | Repeated) for inner in step.steps)
        if self._size == 1 or self._depth or not is_costly or any(n.op == "stores" for n in step.results):
            return super()._counted(step)
        count, firsts = step.counter.value[0], self._begun(step)
        rounds: Any = _Counter((-(-count // self._size), "round"))
        ranks: Any = _Counter((min(self._size, count), "rank"))

        def turn_of(rank: Term) -> Term:
            return self.apply(
                "add", self.apply("mul", self.terms[rounds], Term(str(self._size), INDEX)), rank
            )

        def gathered() -> list[Term]:
            """In the order of the turns, so that a sum is rounded as one thread's is."""
            turn, last = turn_of(self.terms[ranks]), Term(str(count - 1), INDEX)
            found = {n: self._shuffled(self.terms[n.args[0]], self.terms[ranks]) for n in step.results}
            afters, is_real = self._ended(found, self.apply("min", turn, last)), self.apply("le", turn, last)
            return [
                self.apply("select", is_real, a, self.terms[n]) for n, a in zip(firsts, afters, strict=True)
            ]

        def one_round() -> list[Term]:
            """A thread that has no turn left repeats the last."""
            own = turn_of(Term("%rank", INDEX))
            self.terms[step.counter] = self.apply("min", own, Term(str(count - 1), INDEX))
            self._inside(step.steps)
            folds: dict[Node, Term] = {fold: self.terms[fold] for fold in firsts}
            self._counting(ranks, folds, gathered)
            return [self.terms[fold] for fold in firsts]

        self._counting(rounds, firsts, one_round)

    def _shuffled(self, term: Term, rank: Term) -> Term:
        """The value that the thread of that rank has."""

        def word(bits: Term) -> Term:
            found = self.emit(f"call i32 @shuffle({self.typed(self.cast(bits, unsigned))}, i32 {rank.name})")
            return self.cast(Term(found, unsigned), OFFSET)

        unsigned, half, is_float = np.dtype(np.uint32), Term("32", OFFSET), term.dtype.kind == "f"
        whole = np.dtype(f"i{term.dtype.itemsize}") if is_float else term.dtype
        bits = self.cast(self.cast(term, whole, "bitcast"), OFFSET)
        found = word(bits)
        if whole.itemsize == OFFSET.itemsize:
            found = self.apply("or", found, self.apply("shl", word(self.apply("shr", bits, half)), half))
        return self.cast(self.cast(found, whole), term.dtype, "bitcast")
