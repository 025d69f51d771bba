"""The manual's examples run, and print what it says they do. Fences marked `py` are sketches."""

import re

import jax
import numpy as np
import pytest

import jaxfr
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"```python\n(.*?)```\n(?:```text\n(.*?)```)?", re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text()], ids=lambda p: p.name
)
def test_examples(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": __name__}
    with jax.enable_x64("jax_enable_x64" in page.read_text()), np.printoptions():
        for code, output in EXAMPLE.findall(page.read_text()):
            exec(code, names)
            assert capsys.readouterr().out == output


def test_links_lead_somewhere():
    links = [(page, link) for page in PAGES for link in re.findall(r"]\(([^):#]+)[)#]", page.read_text())]
    assert links and [link for page, link in links if not (page.parent / link).exists()] == []


def test_the_reference_lists_exactly_the_public_names():
    modules = ("operators", "optax", "plot", "problems", "scipy", "study")
    public = {
        *jaxfr.__all__,
        *(f"{module}.{name}" for module in modules for name in getattr(jaxfr, module).__all__),
    }
    listed = set(re.findall(r"`jaxfr\.([A-Za-z][\w.]*)`", (ROOT / "docs" / "reference.md").read_text()))
    assert listed == public
