import csv

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from problems.__main__ import main
from problems._families.registry import FAMILIES
from problems.benchmark._suites import read_optima

SOLVERS = """
import os, time
from scipy.optimize import OptimizeResult

def liar(fun, x0, **rest):
    return OptimizeResult(x=x0, fun=fun(x0), success=True)

def raises(fun, x0, **rest):
    raise RuntimeError("broken")

def dies(fun, x0, **rest):
    os._exit(3)

def hangs(fun, x0, **rest):
    time.sleep(60)
"""


def test_list_shows_every_family(capsys):
    assert main(["list"]) == 0
    listed = capsys.readouterr().out
    assert all(f"{name}: " in listed for name in FAMILIES)


@pytest.mark.parametrize(
    ("arguments", "code", "shown"),
    [
        (["simplex_qp", "n=30", "rows=3"], 0, "SUCCESS"),
        (["infeasible_qp"], 0, "INFEASIBLE"),
        (["box_qp", "-o", "variant=ipl", "-o", "maxiter=1"], 1, "MAXITER"),
    ],
)
def test_solve_prints_the_certificate(arguments, code, shown, capsys):
    assert main(["solve", *arguments]) == code
    printed = capsys.readouterr().out
    assert shown in printed
    assert "inclusion" in printed


@pytest.mark.parametrize(
    ("arguments", "name"),
    [
        (["solve", "box_qp", "size=3"], "size"),
        (["bench", "maros-meszaros"], "--folder"),
        (["bench", "simplex", "--solvers", "nobody"], "nobody"),
    ],
)
def test_mistakes_end_with_a_message(arguments, name, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(arguments)
    assert name in capsys.readouterr().err


def test_bench_judges_everyone_and_survives_them(tmp_path, monkeypatch):
    for name in ("one", "two"):
        rows = sp.csc_matrix([[1.0, 1], [1, 0], [0, 1]])
        data = {
            "P": sp.eye(2, format="csc"),
            "q": [0, 0],
            "r": 0,
            "A": rows,
            "l": [2, 0, 0],
            "u": [2, 9, 9],
        }
        scipy.io.savemat(tmp_path / f"{name}.mat", data)
    (tmp_path / "optimal_values.csv").write_text("name,optimal_value\none,1\ntwo,1\n")
    (tmp_path / "users_solvers.py").write_text(SOLVERS)
    monkeypatch.syspath_prepend(tmp_path)
    expected = {
        "users_solvers:liar": "false success",
        "users_solvers:raises": "crashed",
        "users_solvers:dies": "crashed",
        "users_solvers:hangs": "failed",
        "iaipal": "solved",
        "SLSQP": "solved",
        "ipl": "skipped",
    }
    folders = ["--folder", str(tmp_path), "--output", str(tmp_path)]
    assert (
        main(
            [
                "bench",
                "maros-meszaros",
                *folders,
                "--time-limit",
                "1",
                "--workers",
                "2",
                "--solvers",
                *expected,
            ]
        )
        == 0
    )
    with (tmp_path / "maros-meszaros.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert sorted((r["solver"], r["verdict"]) for r in rows) == sorted(2 * list(expected.items()))
    np.testing.assert_allclose([float(r["fun"]) for r in rows if r["verdict"] == "solved"], 1)
    assert (tmp_path / "maros-meszaros.png").stat().st_size > 1000


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("text", ["A,1.5\nB2,-2", 'name;value\r\n"A"; 1.5\r\n\r\nB2;-2e0;\r\n'])
def test_optimal_values_as_people_save_them(tmp_path, encoding, text):
    (tmp_path / "values.csv").write_bytes(text.encode(encoding))
    assert read_optima(tmp_path / "values.csv") == {"A": 1.5, "B2": -2}


def test_a_decimal_comma_is_refused_not_misread(tmp_path):
    (tmp_path / "values.csv").write_text("name;value\nA;1,5\n")
    with pytest.raises(ValueError, match="line 2"):
        read_optima(tmp_path / "values.csv")
