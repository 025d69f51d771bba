"""Markdown tables, and where they go."""

import platform
import re
import subprocess
import sys
from collections.abc import Iterable, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import numpy as np

OUT = Path(__file__).parent / "out"
MANUAL = Path(__file__).parents[1] / "docs"
PACKAGES = ("JAX", "NumPy", "SciPy", "cma", "evosax", "Optimistix", "lmfit", "iminuit")  # named if in use
_TABLE = r"(?:\|.*\n)+"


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


def provenance() -> str:
    """The commit, the device and the versions that make a table."""
    described = subprocess.run(["git", "describe", "--always"], cwd=MANUAL, capture_output=True, text=True)
    versions = [f"Python {platform.python_version()}"]
    versions += [f"{name} {metadata.version(name)}" for name in PACKAGES if name.lower() in sys.modules]
    commit, device = described.stdout.strip() or "unknown", jax.devices()[0].device_kind
    return f"commit {commit}, on {device}, with {', '.join(versions)}"


def publish(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    print(text, flush=True)


def into_manual(name: str, text: str, manual: Path = MANUAL) -> None:
    """Put the k-th table of `text`, with its provenance, under the manual's comment `<!-- name k -->`."""
    for number, rows in enumerate(re.findall(_TABLE, text), 1):
        mark = f"<!-- {name} {number} -->\n"
        new = f"{mark}{rows}\n<sub>Measured at {provenance()}.</sub>\n"
        for page in manual.glob("*.md"):
            if found := re.search(f"{mark}(?:{_TABLE})?(?:\n<sub>.*\n)?", old := page.read_text()):
                page.write_text(old[: found.start()] + new + old[found.end() :])
