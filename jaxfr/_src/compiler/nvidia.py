"""NVIDIA's GPUs as a target: a thread, or a team of them, is a member. It needs only the driver."""

import ctypes
import functools
from typing import Any

import llvmlite.binding as llvm

from jaxfr._src.compiler import cpu
from jaxfr._src.compiler.graph import INDEX
from jaxfr._src.compiler.routine import Kernel
from jaxfr._src.compiler.teams import TeamWriter
from jaxfr._src.compiler.writing import Module

PLATFORM = "CUDA"
CHIP = "sm_75"  # the oldest that CUDA 13 supports. The driver compiles its PTX for any later one
WARP = 32  # threads, which make a team since they can shuffle
BLOCK = 2 * WARP  # a member has many registers, so small blocks fill a multiprocessor more evenly
FILLED_BY = 2**15  # members, from which on a thread for each leaves no part of a large GPU idle

# The handler calls this. Its structures are XLA's, and `@driver` is cuLaunchKernel.
RUN = f"""
@driver = global ptr null

define internal i1 @run(%Frame %frame, ptr %kernel, ptr %buffers, i64 %count) {{
entry:
  %asking = alloca {{ i64, ptr, ptr, ptr }}
  %parameters = alloca {{ ptr, ptr, i64 }}
  %context = extractvalue %Frame %frame, 3
  %question = insertvalue {{ i64, ptr, ptr, ptr }} {{ i64 32, ptr null, ptr null, ptr null }}, ptr %context, 2
  store {{ i64, ptr, ptr, ptr }} %question, ptr %asking
  %api = extractvalue %Frame %frame, 2
  %field = getelementptr %Api, ptr %api, i32 0, i32 5, i32 3
  %stream.get = load ptr, ptr %field
  %error = call ptr %stream.get(ptr %asking)
  %has_stream = icmp eq ptr %error, null
  br i1 %has_stream, label %launch, label %fail
launch:
  %stream.place = getelementptr ptr, ptr %asking, i32 3
  %stream = load ptr, ptr %stream.place
  %second = getelementptr ptr, ptr %parameters, i32 1
  %threads = getelementptr ptr, ptr %parameters, i32 2
  store ptr %buffers, ptr %parameters
  store ptr %threads, ptr %second
  store i64 %count, ptr %threads
  %padded = add i64 %count, {BLOCK - 1}
  %blocks = udiv i64 %padded, {BLOCK}
  %grid = trunc i64 %blocks to i32
  %driver = load ptr, ptr @driver
  %status = call i32 %driver(
    ptr %kernel, i32 %grid, i32 1, i32 1, i32 {BLOCK}, i32 1, i32 1, i32 0,
    ptr %stream, ptr %parameters, ptr null
  )
  %is_launched = icmp eq i32 %status, 0
  ret i1 %is_launched
fail:
  ret i1 false
}}"""

_ENTRY = """
define internal i32 @shuffle(i32 %value, i32 %rank) alwaysinline convergent {{
  %found = call i32 @llvm.nvvm.shfl.sync.idx.i32(i32 -1, i32 %value, i32 %rank, i32 {last})
  ret i32 %found
}}

define ptx_kernel void @kernel(ptr byval([{buffers} x ptr]) align 8 %buffers, i64 %threads) {{
  %block = call i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
  %place = call i32 @llvm.nvvm.read.ptx.sreg.tid.x()
  %wide.block = zext i32 %block to i64
  %wide.place = zext i32 %place to i64
  %first = mul i64 %wide.block, {block}
  %thread = add i64 %first, %wide.place
  call void @thread(ptr %buffers, i64 %thread, i64 %threads) alwaysinline
  ret void
}}"""


def thread_source(kernel: Kernel, team: int) -> str:
    """The text of `thread(buffers, its number, their number)`. A team's threads are consecutive."""
    writer = TeamWriter(module := Module(1), team)
    writer.take_buffers(kernel)
    writer.lines += [
        f"%members = udiv i64 %thread, {team}\n%rest = urem i64 %thread, {team}",
        "%rank = trunc i64 %rest to i32",
        "%is_real = icmp ult i64 %thread, %threads\nbr i1 %is_real, label %ask, label %end\nask:",
        "%place = getelementptr i8, ptr %wanted, i64 %members\n%flag = load i8, ptr %place",
        "%is_wanted = trunc i8 %flag to i1\nbr i1 %is_wanted, label %work, label %end",
    ]
    writer.begin("work")
    if kernel.counter is not None:
        writer.terms[kernel.counter] = writer.cast(writer.members, INDEX)
    writer.write(kernel.once + kernel.each)
    writer.lines.insert(1, f"%memory = alloca [{writer.memory_bytes} x i8], align 8")
    head = "define void @thread(ptr %buffers, i64 %thread, i64 %threads) convergent nounwind {"
    return "\n".join([head, *writer.lines, "br label %end\nend:\nret void\n}", *module.definitions.values()])


def breadth_for(members: int, width: int) -> int:
    """The threads in a team."""
    return WARP if members < FILLED_BY else 1


def compiled(kernel: Kernel, width: int, team: int) -> tuple[bytes, int, int]:
    """Its PTX. It needs no memory from XLA, since the GPU interleaves the threads' own."""
    llvm.initialize_all_targets(), llvm.initialize_all_asmprinters()
    entry = _ENTRY.format(last=WARP - 1, buffers=1 + len(kernel.inputs) + len(kernel.outputs), block=BLOCK)
    text = thread_source(kernel, team).replace("define void @thread", "define internal void @thread") + entry
    machine = llvm.Target.from_triple("nvptx64-nvidia-cuda").create_target_machine(CHIP, codemodel="default")
    return machine.emit_assembly(cpu.optimised(text, machine)).encode(), 0, team


@functools.cache
def driver() -> Any:
    return ctypes.CDLL("libcuda.so.1")


@functools.cache  # a launch may still be queued when its kernel makes way, so none is ever unloaded
def _library(code: bytes) -> int:
    """A library's kernel serves every device, and CUDA 12 loads it on each at its first launch there."""
    library, kernel, cuda = ctypes.c_void_p(), ctypes.c_void_p(), driver()
    status = cuda.cuLibraryLoadData(ctypes.byref(library), code, None, None, 0, None, None, 0)
    if status := status or cuda.cuLibraryGetKernel(ctypes.byref(kernel), library, b"kernel"):
        raise RuntimeError(f"NVIDIA's driver refused a kernel, with the error {status}.")
    return kernel.value or 0


def loaded_kernel(code: bytes, handler: Any) -> tuple[Any, int]:
    place = ctypes.c_void_p.from_address(handler.get_global_value_address("driver"))
    place.value = ctypes.cast(driver().cuLaunchKernel, ctypes.c_void_p).value
    return None, _library(code)
