"""The CPU as a target: one call runs a whole batch, as many members at a time as a vector has lanes."""

import functools
from typing import Any

import llvmlite.binding as llvm

from jaxfr._src.compiler.graph import INDEX
from jaxfr._src.compiler.routine import Kernel
from jaxfr._src.compiler.writing import OFFSET, Module, Writer

PLATFORM = "cpu"
BREADTH = 2  # with more, the registers spill. A vector in memory needs a power of two
FEWEST_TURNS = 4  # of such vectors in a batch, so that the idle lanes of the last cost little
RUN = """
define internal i1 @run(%Frame %frame, ptr %kernel, ptr %buffers, i64 %count) {
  call void %kernel(ptr %buffers, i64 %count)
  ret i1 true
}"""

# The next members that are wanted, from `%first` on, with the last repeated if there are too few. It
# returns where to go on looking, or −1 if there was none.
_GATHERING = """
define internal i64 @next_members(ptr %wanted, i64 %first, i64 %count, ptr %members) noinline nounwind {{
entry:
  br label %head
head:
  %member = phi i64 [%first, %entry], [%next, %look], [%next, %fill]
  %found = phi i64 [0, %entry], [%found, %look], [%more, %fill]
  %left = icmp slt i64 %member, %count
  %room = icmp slt i64 %found, {lanes}
  %goes_on = and i1 %left, %room
  br i1 %goes_on, label %look, label %end
look:
  %next = add i64 %member, 1
  %more = add i64 %found, 1
  %place = getelementptr i8, ptr %wanted, i64 %member
  %flag = load i8, ptr %place
  %is_wanted = trunc i8 %flag to i1
  br i1 %is_wanted, label %fill, label %head
fill:
  %lane = phi i64 [%found, %look], [%after, %fill]
  %own = getelementptr i64, ptr %members, i64 %lane
  store i64 %member, ptr %own
  %after = add i64 %lane, 1
  %full = icmp eq i64 %after, {lanes}
  br i1 %full, label %head, label %fill
end:
  %none = icmp eq i64 %found, 0
  %result = select i1 %none, i64 -1, i64 %member
  ret i64 %result
}}"""


@functools.cache
def _host() -> tuple[str, str, str]:
    llvm.initialize_native_target(), llvm.initialize_native_asmprinter()
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


def machine() -> Any:
    triple, name, features = _host()
    return llvm.Target.from_triple(triple).create_target_machine(name, features, 2, "pic", "small", jit=True)


def lanes_for(width: int) -> int:
    """For floats of so many bytes. Narrower vectors than AVX's are taken two at a time."""
    return (64 if "+avx512f" in _host()[2] else 32) // width


def source(kernel: Kernel, lanes: int) -> tuple[str, int]:
    """The text of `kernel(buffers, count)`, and the bytes that it needs in its last buffer."""
    writer = Writer(module := Module(lanes), kernel.varying)
    writer.take_buffers(kernel)
    last = writer.emit(f"getelementptr ptr, ptr %buffers, i32 {1 + len(kernel.inputs) + len(kernel.outputs)}")
    writer.lines.append(f"%memory = load ptr, ptr {last}")
    writer.lines.append(f"%chosen = alloca {module.type(OFFSET, True)}")
    writer.write(kernel.once)
    writer.lines += [
        "br label %seek\nseek:",
        f"%first = phi i64 [0, %{writer.label}], [%next, %again]",
        "%next = call i64 @next_members(ptr %wanted, i64 %first, i64 %count, ptr %chosen)",
        "%is_over = icmp slt i64 %next, 0\nbr i1 %is_over, label %end, label %work",
    ]
    writer.begin("work")
    writer.lines.append(f"%members = load {module.type(OFFSET, lanes > 1)}, ptr %chosen")
    if kernel.counter is not None:
        writer.terms[kernel.counter] = writer.cast(writer.members, INDEX)
    writer.write(kernel.each)
    lines = ["define void @kernel(ptr %buffers, i64 %count) nounwind {", *writer.lines]
    lines += ["br label %again\nagain:\nbr label %seek\nend:\nret void\n}", _GATHERING.format(lanes=lanes)]
    return "\n".join([*lines, *module.definitions.values()]), writer.memory_bytes


def optimised(text: str, target: Any) -> Any:
    """The text is already in order, so little is left for LLVM's passes."""
    module = llvm.parse_assembly(text, llvm.create_context())
    module.triple, module.data_layout = target.triple, str(target.target_data)
    module.verify()
    passes = llvm.create_new_module_pass_manager()
    passes.add_always_inliner_pass()
    passes.add_loop_rotate_pass()
    passes.run(module, llvm.create_pass_builder(target, llvm.create_pipeline_tuning_options(1)))
    return module


def object_code(text: str) -> bytes:
    target = machine()
    return target.emit_object(optimised(text, target))


def breadth_for(members: int, width: int) -> int:
    """Vectors that are taken at once, so that a core need not wait for each step of a long polynomial."""
    return BREADTH if members >= FEWEST_TURNS * BREADTH * lanes_for(width) else 1


def compiled(kernel: Kernel, width: int, breadth: int) -> tuple[bytes, int, int]:
    """Its machine code, for floats that are mostly of so many bytes; its memory; and a member's threads."""
    text, memory = source(kernel, breadth * lanes_for(width))
    return object_code(text), memory, 1


def loaded_kernel(code: bytes, handler: Any) -> tuple[Any, int]:
    """What keeps it loaded, and its address."""
    engine = loaded(code)
    return engine, engine.get_function_address("kernel")


def loaded(code: bytes) -> Any:
    """An engine that holds the code for as long as it lives.

    llvmlite's own memory manager keeps code and constants together. LLVM's may put them out of each other's
    reach in a large process, and then aborts.
    """
    engine = llvm.create_mcjit_compiler(
        llvm.parse_assembly("", llvm.create_context()), machine(), use_lmm=True
    )
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine
