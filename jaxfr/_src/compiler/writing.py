"""The steps of a kernel as LLVM's text.

What can differ between members is a vector with a lane for each, and the rest stays one scalar. A loop runs
while any lane wants it. With one lane, this is the code of a thread of a GPU.
"""

import itertools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxfr._src.compiler import elementary
from jaxfr._src.compiler.graph import BOOL, INDEX, Node
from jaxfr._src.compiler.instructions import OPERATIONS, constant, conversion, in_memory, scalar_type, text
from jaxfr._src.compiler.schedule import Alias, Counted, Flow, Repeated, Scheduler
from jaxfr._src.compiler.sums import neutral

OFFSET = np.dtype(np.int64)  # in a buffer, which may have more than 2³¹ elements
_SELDOM = '!prof !{!"branch_weights", i32 1, i32 1000}'


class Term(NamedTuple):
    """A value in the text. For memory it is an address, and `wide` says whether its elements are vectors."""

    name: str
    dtype: np.dtype
    wide: bool = False
    row: int = 0  # the elements that each member has in a buffer; 0 if they share it


class Module:
    """The functions and tables that a kernel's code refers to."""

    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        self.definitions: dict[Any, str] = {}

    def type(self, dtype: np.dtype, wide: bool) -> str:
        return f"<{self.lanes} x {scalar_type(dtype)}>" if wide else scalar_type(dtype)

    def table(self, data: bytes) -> str:
        name = f"@table{[*self.definitions, data].index(data)}"
        self.definitions[data] = f"{name} = private constant {text(data)}, align 8"
        return name

    def function(
        self, name: str, result: str, parameters: list[Term], write: Callable[["Writer"], str]
    ) -> str:
        """`write` gives what it returns."""
        label = f'@"{name} {self.type(*parameters[-1][1:3])}"'
        if label not in self.definitions:
            writer = Writer(self, set(), flag="")
            found = write(writer)
            head = ", ".join(term.name if " " in term.name else writer.typed(term) for term in parameters)
            lines = "\n".join(writer.lines)
            self.definitions[label] = (
                f"define internal {result} {label}({head}) nounwind {{\n{lines}\nret {found}\n}}"
            )
        return label

    def elementary(self, name: str, dtype: np.dtype, count: int, wide: bool) -> str:
        parameters, result = elementary.definition(name, dtype, count)
        terms = [Term(f"%a{k}", dtype, wide) for k in range(count)]

        def write(writer: Writer) -> str:
            flow = Flow([result], parameters if wide else ())
            writer.varying, writer.terms = flow.varying, dict(zip(parameters, terms, strict=True))
            writer.write(Scheduler(flow, {}, parameters).for_each([result]))
            return writer.typed(writer.widened(writer.terms[result], wide))

        return self.function(name, self.type(dtype, wide), terms, write)

    def gather(self, dtype: np.dtype) -> str:
        """Lane by lane, which is as quick as a CPU's own instruction, and which every CPU can do."""
        kind = self.type(dtype, True)

        def write(writer: Writer) -> str:
            found = "poison"
            for lane, address in enumerate(writer.addresses(dtype)):
                value = writer.emit(f"load {scalar_type(dtype)}, ptr {address}, align 1")
                found = writer.emit(f"insertelement {kind} {found}, {scalar_type(dtype)} {value}, i32 {lane}")
            return f"{kind} {found}"

        return self.function(
            f"gather {kind}", kind, [Term("ptr %base", dtype), Term("%at", OFFSET, True)], write
        )

    def scatter(self, dtype: np.dtype) -> str:
        def write(writer: Writer) -> str:
            for lane, address in enumerate(writer.addresses(dtype)):
                value = writer.emit(f"extractelement {self.type(dtype, True)} %value, i32 {lane}")
                writer.lines.append(f"store {scalar_type(dtype)} {value}, ptr {address}, align 1")
            return "void"

        parameters = [Term("ptr %base", dtype), Term("%at", OFFSET, True), Term("%value", dtype, True)]
        return self.function("scatter", "void", parameters, write)


class Writer:
    """One function. Its target gives it the `terms` of its buffers, its `members`, and its memory."""

    def __init__(self, module: Module, varying: set[Node], flag: str = " contract") -> None:
        self.module, self.varying, self._flag = module, varying if module.lanes > 1 else set(), flag
        self.terms: dict[Any, Term] = {}
        self.lines, self.label = ["entry:"], "entry"
        self.members = Term("%members", OFFSET, module.lanes > 1)
        self.memory_bytes = 0  # at %memory
        self._numbers, self._depth = itertools.count(), 0
        self._active: Term | None = None  # the lanes that still run

    def emit(self, instruction: str) -> str:
        self.lines.append(f"%v{(number := next(self._numbers))} = {instruction}")
        return f"%v{number}"

    def begin(self, label: str) -> None:
        self.lines.append(f"{label}:")
        self.label = label

    def take_buffers(self, kernel: Any) -> None:
        """From the addresses at %buffers. The first has a flag for each member: whether it is `%wanted`."""
        for number, node in enumerate([None, *kernel.inputs, *kernel.outputs]):
            name, place = (
                f"%buffer{number}" if node else "%wanted",
                self.emit(f"getelementptr ptr, ptr %buffers, i32 {number}"),
            )
            self.lines.append(f"{name} = load ptr, ptr {place}")
            if node is not None:
                is_own = node.op == "output" or node in kernel.varying
                self.terms[node] = Term(name, node.dtype, row=node.size * is_own)

    def typed(self, term: Term) -> str:
        return f"{self.module.type(term.dtype, term.wide)} {term.name}"

    def widened(self, term: Term, wide: bool) -> Term:
        if term.wide or not wide:
            return term
        if term.name[0] != "%":
            return Term(f"splat ({self.typed(term)})", term.dtype, True)
        if term not in self.terms:
            kind, lanes = self.module.type(term.dtype, True), self.module.lanes
            one = self.emit(f"insertelement {kind} poison, {self.typed(term)}, i32 0")
            every = self.emit(f"shufflevector {kind} {one}, {kind} poison, <{lanes} x i32> zeroinitializer")
            self.terms[term] = Term(every, term.dtype, True)
        return self.terms[term]

    def apply(self, op: str, *terms: Term) -> Term:
        wide, dtype = any(term.wide for term in terms), terms[-1].dtype
        terms = tuple(self.widened(term, wide) for term in terms)
        if op == "select":
            return Term(self.emit("select " + ", ".join(map(self.typed, terms))), dtype, wide)
        names, kind = (term.name for term in terms), self.module.type(dtype, wide)
        found = self.emit(OPERATIONS[dtype.kind][op].format(*names, t=kind, flag=self._flag))
        return Term(found, BOOL if op in ("lt", "le", "eq", "ne") else dtype, wide)

    def cast(self, term: Term, dtype: np.dtype, how: str = "") -> Term:
        if dtype == term.dtype:
            return term
        to = self.module.type(dtype, term.wide)
        return Term(
            self.emit(f"{how or conversion(term.dtype, dtype)} {self.typed(term)} to {to}"), dtype, term.wide
        )

    def addresses(self, dtype: np.dtype) -> Iterable[str]:
        for lane in range(self.module.lanes):
            at = self.emit(f"extractelement {self.module.type(OFFSET, True)} %at, i32 {lane}")
            yield self.emit(f"getelementptr {scalar_type(dtype)}, ptr %base, i64 {at}")

    def write(self, steps: list[Any]) -> None:
        for step in steps:
            if isinstance(step, Alias):
                self.terms[step.node] = self.terms[step.source]
            elif isinstance(step, Counted):
                self._counted(step)
            elif isinstance(step, Repeated):
                self._repeated(step)
            elif step.op != "input":
                self.terms[step] = self._node(step)

    def _node(self, node: Node) -> Term:
        op, dtype = node.op, node.dtype
        if op == "const":
            return Term(constant(node.value, dtype), dtype)
        if op == "out":
            return self.terms[node.value]
        args = [self.terms[arg] for arg in node.args]
        if op == "tie":
            return args[0]
        if op in ("cast", "bitcast"):
            return self.cast(args[0], dtype, op * (op == "bitcast"))
        if op == "load":
            return self._load(*args)
        if op == "store":
            return self._store(self.terms[node.value], *args)
        if op == "table":
            return Term(self.module.table(node.value), dtype)
        if op in ("slot", "pack"):
            memory = self._allocate(node)
            for at, term in enumerate(args):
                self._store(memory, Term(str(at), INDEX), term)
            return memory
        if op == "call":
            return self._call(node.value, args, inline=self._depth > 0)
        return self._call_if(node.value, *args) if op == "call if" else self.apply(op, *args)

    def _call(self, name: str, args: list[Term], inline: bool = False) -> Term:
        wide, dtype = any(term.wide for term in args), args[0].dtype
        function = self.module.elementary(name, dtype, len(args), wide)
        given = ", ".join(self.typed(self.widened(term, wide)) for term in args)
        how = "alwaysinline" if inline else "noinline"
        return Term(self.emit(f"call {self.module.type(dtype, wide)} {function}({given}) {how}"), dtype, wide)

    def _call_if(self, name: str, wanted: Term, *args: Term) -> Term:
        """The result is zero if no lane wants it."""
        number, before, outer = next(self._numbers), self.label, dict(self.terms)
        self.lines.append(f"br i1 {self._any(wanted)}, label %rare{number}, label %end{number}, {_SELDOM}")
        self.begin(f"rare{number}")
        found = self._call(name, list(args))
        self.lines.append(f"br label %end{number}")
        self.begin(f"end{number}")
        self.terms, kind = outer, self.module.type(found.dtype, found.wide)
        return found._replace(
            name=self.emit(f"phi {kind} [zeroinitializer, %{before}], [{found.name}, %rare{number}]")
        )

    def _any(self, flags: Term) -> str:
        return self.emit(f"call i1 @llvm.vector.reduce.or({self.typed(flags)})") if flags.wide else flags.name

    def _allocate(self, node: Node) -> Term:
        wide, start = node in self.varying, self.memory_bytes
        self.memory_bytes += (
            -(-node.size * node.dtype.itemsize * (self.module.lanes if wide else 1) // 64) * 64
        )
        return Term(self.emit(f"getelementptr i8, ptr %memory, i64 {start}"), node.dtype, wide)

    def _place(self, memory: Term, at: Term) -> tuple[str, Term | None]:
        """The address of an element; or of the memory, with an offset for each lane."""
        at, lanes = (
            self.cast(at, OFFSET) if at.name[0] == "%" else at._replace(dtype=OFFSET),
            self.module.lanes,
        )
        kind, offsets = self.module.type(in_memory(memory.dtype), memory.wide), None
        if memory.row:
            if (memory.row,) not in self.terms:
                self.terms[memory.row,] = self.apply("mul", self.members, Term(str(memory.row), OFFSET))
            offsets = self.terms[memory.row,]
            if at.wide or lanes == 1:
                at, offsets = self.apply("add", offsets, at), None
        elif memory.wide and at.wide:
            own = Term("<" + ", ".join(f"i64 {lane}" for lane in range(lanes)) + ">", OFFSET, True)
            at = self.apply("add", self.apply("mul", at, Term(str(lanes), OFFSET)), own)
        if at.wide:
            return memory.name, at
        return self.emit(f"getelementptr {kind}, ptr {memory.name}, i64 {at.name}"), offsets

    def _load(self, memory: Term, at: Term) -> Term:
        (address, offsets), dtype = self._place(memory, at), in_memory(memory.dtype)
        kind = self.module.type(dtype, wide := memory.wide or offsets is not None)
        if offsets is None:
            found = self.emit(f"load {kind}, ptr {address}, align {dtype.itemsize}")
        else:
            how = "alwaysinline" if self._depth else "noinline"
            found = self.emit(
                f"call {kind} {self.module.gather(dtype)}(ptr {address}, {self.typed(offsets)}) {how}"
            )
        return self.cast(Term(found, dtype, wide), memory.dtype)

    def _store(self, memory: Term, at: Term, value: Term) -> Term:
        (address, offsets), dtype = self._place(memory, at), in_memory(memory.dtype)
        given = self.typed(self.widened(self.cast(value, dtype), memory.wide or offsets is not None))
        if offsets is None:
            self.lines.append(f"store {given}, ptr {address}, align {dtype.itemsize}")
        else:
            scatter = self.module.scatter(dtype)
            self.lines.append(f"call void {scatter}(ptr {address}, {self.typed(offsets)}, {given}) noinline")
        return value

    def _loop(
        self, firsts: dict[Node, Term], head: Callable[[], str], body: Callable[[], list[Term]]
    ) -> None:
        """`head` gives whether to go on, and `body` what follows the `firsts` as the loop's variables."""
        number, starts = (
            next(self._numbers),
            [self.widened(t, node in self.varying) for node, t in firsts.items()],
        )
        before, outer = self.label, self.terms
        self.lines.append(f"br label %head{number}")
        self.begin(f"head{number}")
        phis, variables = len(self.lines), [start._replace(name=self.emit("")) for start in starts]
        outer.update(zip(firsts, variables, strict=True))
        self.terms = dict(outer)
        self.lines.append(f"br i1 {head()}, label %body{number}, label %end{number}")
        self.begin(f"body{number}")
        afters = [self.widened(term, start.wide) for term, start in zip(body(), starts, strict=True)]
        for line, (start, after) in enumerate(zip(starts, afters, strict=True), phis):
            kind = self.module.type(start.dtype, start.wide)
            self.lines[line] += f"phi {kind} [{start.name}, %{before}], [{after.name}, %{self.label}]"
        self.lines.append(f"br label %head{number}")
        self.begin(f"end{number}")
        self.terms = outer

    def _counting(self, counter: Node, firsts: dict[Node, Term], body: Callable[[], list[Term]]) -> None:
        def turn() -> list[Term]:
            return [*body(), Term(self.emit(f"add nuw nsw i32 {self.terms[counter].name}, 1"), INDEX)]

        last = Term(str(counter.value[0]), INDEX)
        self._loop(
            firsts | {counter: Term("0", INDEX)},
            lambda: self.apply("ne", self.terms[counter], last).name,
            turn,
        )

    def _counted(self, step: Counted) -> None:
        def body() -> list[Term]:
            self._inside(step.steps)
            return self._ended({n: self.terms[n.args[0]] for n in step.results}, self.terms[step.counter])

        self._counting(step.counter, self._begun(step), body)

    def _begun(self, step: Counted) -> dict[Node, Term]:
        """Give a loop's fills their memory, and return the first values of its folds."""
        self.terms.update((node, self._allocate(node)) for node in step.results if node.op == "fill")
        folds = [node for node in step.results if node.op == "fold"]
        return {
            fold: Term(constant(neutral(fold.value, fold.dtype), fold.dtype), fold.dtype) for fold in folds
        }

    def _inside(self, steps: list[Any]) -> None:
        self._depth += 1
        self.write(steps)
        self._depth -= 1

    def _ended(self, terms: dict[Node, Term], turn: Term) -> list[Term]:
        """Store a turn's terms in the fills, and return the next values of the folds."""
        for node, term in terms.items():
            if node.op == "fill":
                self._store(self.terms[node], turn, term)
        return [self.apply(n.value, self.terms[n], term) for n, term in terms.items() if n.op == "fold"]

    def _repeated(self, step: Repeated) -> None:
        (test,), slots, outer = step.loop.args, [slot for slot in step.slots if not slot.size], self._active
        firsts: dict[Node, Term] = {slot: self.terms[slot.first] for slot in slots}

        def head() -> str:
            """A lane that an outer loop has left behind has no say."""
            self.write(step.head)
            goes_on = self.terms[test]
            if goes_on.wide:
                goes_on = self._active = self.apply("and", goes_on, outer) if outer else goes_on
            return self._any(goes_on)

        def body() -> list[Term]:
            self.write(step.body)
            return [self.terms[slot.after] for slot in slots]

        self._counting(test, firsts, body) if test.op == "counter" else self._loop(firsts, head, body)
        self._active = outer
