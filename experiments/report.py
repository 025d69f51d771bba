"""Markdown tables, and where they go."""

import os
import platform
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

OUT = Path(__file__).parent / "out"


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(cell, line)) + " |" for line in lines) + "\n"


def cell(value: Any) -> str:
    if isinstance(value, float):
        return (
            "–" if not np.isfinite(value) else f"{value:,.0f}" if 100 <= abs(value) < 1e9 else f"{value:.3g}"
        )
    return str(value)


def geometric_mean(values: Iterable[float]) -> float:
    return float(np.exp(np.mean(np.log(list(values)))))


def machine() -> str:
    device = jax.devices()[0]
    return (
        f"{device.device_kind} ({platform.machine()}, {os.cpu_count()} cores), JAX {jax.__version__}, float64"
    )


def publish(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    print(text, flush=True)
