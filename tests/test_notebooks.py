"""Each notebook asserts its own answers."""

import jupytext
import nbclient
import pytest

from tests.helpers import ROOT


@pytest.mark.parametrize("source", sorted((ROOT / "notebooks").glob("*.py")), ids=lambda path: path.stem)
def test_it_runs_and_its_stored_copy_is_current(source):
    notebook, stored = jupytext.read(source), jupytext.read(source.with_suffix(".ipynb"))
    assert [cell.source for cell in stored.cells] == [cell.source for cell in notebook.cells], (
        "run make notebooks"
    )
    nbclient.execute(notebook, kernel_name="python3", timeout=300)
    assert any(
        "image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])
    )
