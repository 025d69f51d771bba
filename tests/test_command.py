import json

import pytest

from jaxfr._src.cli import main


def test_solve_a_built_in_problem_and_plot_it(capsys, tmp_path):
    assert main(["solve", "rastrigin", "--dim", "100", "--json", "--plot", str(tmp_path / "run.png")]) == 0
    fields = json.loads(capsys.readouterr().out)
    assert fields["success"] and fields["fun"] < 1e-12 and len(fields["x"]) == 100
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")


def test_solve_ones_own_function(capsys, tmp_path):
    (tmp_path / "model.py").write_text("def loss(x):\n    return (x[0] + 9) ** 2 + (x[1] - 2e3) ** 2\n")
    arguments = ["--lower", "-5e0", "0", "--upper", "5", "1e3", "--solver", "pbfrm", "--key", "3"]
    assert main(["solve", f"{tmp_path / 'model.py'}:loss", *arguments]) == 0
    assert "fun: 1000016" in capsys.readouterr().out


def test_prove_answers_by_its_exit_code_too(capsys, tmp_path):
    assert main(["solve", "cosine_mixture", "--dim", "2", "--prove", "--tolerance", "0.01", "--json"]) == 0
    fields = json.loads(capsys.readouterr().out)
    assert fields["proved"] and -0.202 <= fields["lower_bound"] < -0.2
    (tmp_path / "model.py").write_text("from jax import lax\ndef loss(x):\n    return lax.lgamma(x[0])\n")
    assert main(["solve", f"{tmp_path / 'model.py'}:loss", "--lower", "1", "--upper", "2", "--prove"]) == 1
    assert "no rule for lgamma" in capsys.readouterr().out


def test_problems_lists_all_thirteen(capsys):
    assert main(["problems"]) == 0
    assert len(capsys.readouterr().out.splitlines()) == 14


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("rastrigen", "no problem"),
        ("sphere --solver adam", "no solver"),
        ("sphere --dim 0", "--dim"),
        ("sphere --lower 9", "lower is above upper"),
        ("sphere --dim 3 --lower 0 0", "2 numbers for 3"),
        ("sphere --plot run.txt", "--plot"),
        ("missing.py:loss --lower 0 --upper 1", "no file"),
        ("sphere --prove --plot run.png", "--plot cannot be used with --prove"),
        ("sphere --tolerance 0.1", "needs --prove"),
        ("missing.py:loss", "--lower and --upper"),
    ],
)
def test_a_mistake_gets_one_line(capsys, arguments, message):
    assert main(["solve", *arguments.split()]) == 2
    out, err = capsys.readouterr()
    assert out == "" and message in err and err.count("\n") == 1
