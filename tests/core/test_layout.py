"""The core's design: who imports whom, and what is frozen."""

import ast
import dataclasses
from importlib.util import resolve_name
from pathlib import Path

import pytest

from scipy_iaipal._core.model.certificate import Certificate
from scipy_iaipal._core.model.iterate import Iterate
from scipy_iaipal._core.model.point import Point
from scipy_iaipal._core.model.problem import Problem
from scipy_iaipal._core.termination.candidate import Candidate

ROOT = Path(__file__).parents[2]
CORE = ROOT / "scipy_iaipal" / "_core"
ALGORITHMS = sorted(path.parent.name for path in CORE.glob("algorithms/*/__init__.py"))


def imports(folder):
    found = set()
    for path in folder.rglob("*.py"):
        package = ".".join(path.relative_to(ROOT).parent.parts)
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                found.add(resolve_name("." * node.level + (node.module or ""), package))
            elif isinstance(node, ast.Import):
                found |= {alias.name for alias in node.names}
    assert found
    return found


@pytest.mark.parametrize(
    ("folder", "barred"),
    [
        ("..", ["problems"]),
        (".", ["_adapter", "scipy.optimize"]),
        ("derivatives", ["algorithms", "termination", "monitors"]),
        ("model", ["scaling", "algorithms", "termination", "monitors"]),
        ("termination", ["monitors", "solve"]),
        ("algorithms", ["termination", "monitors", "solve"]),
        *(
            (f"algorithms/{own}", [f"algorithms.{other}" for other in ALGORITHMS if other != own])
            for own in ALGORITHMS
        ),
    ],
)
def test_imports_run_one_way(folder, barred):
    names = imports((CORE / folder).resolve())
    assert not [name for name in names for word in barred if f".{word}." in f".{name}."]


@pytest.mark.parametrize("kind", [Problem, Point, Certificate, Iterate, Candidate])
def test_what_passes_between_the_parts_is_frozen(kind):
    instance = object.__new__(kind) if dataclasses.is_dataclass(kind) else tuple.__new__(kind)
    with pytest.raises(AttributeError, match=r"cannot assign|can't set"):
        setattr(instance, next(iter(kind.__annotations__)), None)
