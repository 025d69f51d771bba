"""LLVM's spelling of the graph's types, constants and operations."""

import struct

import numpy as np

from jaxfr._src.compiler.graph import BOOL


def _intrinsic(name: str, count: int) -> str:
    return f"call {{t}} @llvm.{name}(" + ", ".join(f"{{t}} {{{k}}}" for k in range(count)) + ")"


def _binary(name: str) -> str:
    return name + " {t} {0}, {1}"


_BITS = {op: _binary(op) for op in ("and", "or", "xor")} | {op: _binary(f"icmp {op}") for op in ("eq", "ne")}


def _integers(sign: str) -> dict[str, str]:
    return {
        **_BITS,
        **{op: _binary(op) for op in ("add", "sub", "mul", "shl")},
        **{op: _binary(sign + op) for op in ("div", "rem")},
        **{op: _binary(f"icmp {sign}{op}") for op in ("lt", "le")},
        **{op: _intrinsic(sign + op, 2) for op in ("min", "max")},
        "shr": _binary("ashr" if sign == "s" else "lshr"),
    }


# By the kind of the operands, whose type is t. The flag may let a product and a sum be rounded together.
OPERATIONS = {
    "b": _integers("u"),
    "u": _integers("u"),
    "i": _integers("s"),
    "f": {
        **{op: _binary(f"f{op}{{flag}}") for op in ("add", "sub", "mul")},
        **{op: _binary(f"fcmp o{op}") for op in ("lt", "le", "eq")},
        **{op: _intrinsic(op, 1) for op in ("sqrt", "floor", "ceil")},
        "div": _binary("fdiv"),
        "ne": _binary("fcmp une"),
        "neg": "fneg {t} {0}",
        "abs": _intrinsic("fabs", 1),
        "nearest": _intrinsic("roundeven", 1),
        "min": _intrinsic("minimum", 2),
        "max": _intrinsic("maximum", 2),
        "copysign": _intrinsic("copysign", 2),
        "fma": _intrinsic("fma", 3),
    },
}


def scalar_type(dtype: np.dtype) -> str:
    if dtype.kind == "f":
        return "double" if dtype.itemsize == 8 else "float"
    return "i1" if dtype == BOOL else f"i{8 * dtype.itemsize}"


def in_memory(dtype: np.dtype) -> np.dtype:
    """A flag takes a byte."""
    return np.dtype(np.uint8) if dtype == BOOL else dtype


def constant(number: float, dtype: np.dtype) -> str:
    if dtype.kind == "f":
        return "0x" + struct.pack(">d", number).hex()
    half = 1 << 8 * dtype.itemsize - 1
    return str(int(number) & 1 if dtype == BOOL else (int(number) + half) % (2 * half) - half)


def conversion(source: np.dtype, to: np.dtype) -> str:
    grows = to.itemsize > source.itemsize or source == BOOL
    if source.kind == "f":
        return (
            ("fpext" if grows else "fptrunc") if to.kind == "f" else "fptosi" if to.kind == "i" else "fptoui"
        )
    if to.kind == "f":
        return "sitofp" if source.kind == "i" else "uitofp"
    if grows:
        return "sext" if source.kind == "i" else "zext"
    return "trunc" if to.itemsize < source.itemsize or to == BOOL else "bitcast"


def text(data: bytes) -> str:
    return f'[{len(data)} x i8] c"' + "".join(f"\\{byte:02x}" for byte in data) + '"'
