import collections
import graphlib
import re
import zipfile

from experiments import paper
from tests.helpers import ROOT, output_of, start_python


def test_the_wheel_is_whole_and_typed(tmp_path):
    output_of(start_python("-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path))
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        names = set(wheel.namelist())
    assert {
        "jaxfr/py.typed",
        *(path.relative_to(ROOT).as_posix() for path in ROOT.glob("jaxfr/**/*.py")),
    } <= names


def test_importing_is_quiet_and_changes_no_configuration():
    code = "import jax, jaxfr, sys; print(jax.config.x64_enabled, 'matplotlib' in sys.modules)"
    assert output_of(start_python("-W", "error", "-c", code)) == "False False\n"


def test_the_papers_tables_in_quick_mode(tmp_path):
    paper.main(["--quick", "--out", str(tmp_path)])
    text = (tmp_path / "paper-tables.md").read_text()
    assert text.count("| 3/3 | -0.20000 |") == 2 and "| f2 | shifted |" in text
    assert len(paper.printed("tables-1-13.csv")) == 73


def test_imports_run_one_way():
    needs = collections.defaultdict(set)
    for path in (source := ROOT / "jaxfr" / "_src").rglob("*.py"):
        part = path.relative_to(source).parts[0].removesuffix(".py")
        needs[part] |= set(re.findall(r"^from jaxfr\._src\.(\w+)", path.read_text(), re.MULTILINE)) - {part}
    order = list(graphlib.TopologicalSorter(needs).static_order())  # it raises at a cycle
    assert order.index("problem") < order.index("evaluation") < order.index("search") < order.index("run")
    assert order.index("run") < order.index("engines") < order.index("dispatch") < order.index("fitting")
