"""Caps on the work of the quick suite's own families, so that a change cannot quietly add to it."""

from fnmatch import fnmatch

import pytest

from problems.benchmark._measure import Row, judge, measure
from problems.benchmark._solvers import resolve
from problems.benchmark._suites import SUITES

CAPS = {  # on gradients, with room for another BLAS
    "simplex_qp *": 26,
    "qsdp *": 330,
    "portfolio *": 120,
    "transport *": 85,
    "grid_flow *": 40,
    "max_cut *": 270,
    "lovasz_theta *": 3000,
    "cone_program *": 170,
    "convex_nlp *": 17,
    "particle_steering *": 45,
    "goddard_rocket *": 320,
}


@pytest.mark.parametrize("pattern", CAPS)
def test_it_is_solved_within_its_cap(pattern):
    cases = [case for case in SUITES["quick"].cases(None) if fnmatch(case.name, pattern)]
    assert cases
    for case in cases:
        problem, row = case.build(), Row(case.name, "iaipal")
        result, _ = measure(case, problem, resolve("iaipal"), row, 600, tracing=False)
        judge(case, problem, result, row, 600)
        assert row.verdict == "solved"
        assert row.gradients <= CAPS[pattern]
