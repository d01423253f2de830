"""The default method on families of problems: no false claim, few failures, and modest work.

Seeds run from 0, and none is chosen. A cap is about twice the measured mean, so that it catches a
rule that is lost and not a processor that rounds differently.
"""

from statistics import geometric_mean

import pytest

from scipy_iaipal import Status
from tests.rules import cases, ordinary
from tests.support import solve

CLAIMS = (
    Status.SUCCESS,
    Status.INFEASIBLE,
    Status.LOCALLY_INFEASIBLE,
    Status.UNBOUNDED,
    Status.WRONG_GRADIENT,
    Status.WRONG_PROX,
)
RUNAWAY = 50  # a single run is stopped at this many times its family's cap

# A family with its arguments: seeds, and a cap on the mean of the calls to f and jac.
FAMILIES = {
    ("disguised", "units", 0): (18, 210),
    ("disguised", "units", 1): (18, 50),
    ("disguised", "offsets", 0): (18, 150),
    ("disguised", "offsets", 1): (18, 50),
    ("disguised", "constant", 0): (18, 250),
    ("disguised", "printed", 0): (12, 460),
    ("disguised", "float32", 0): (12, 490),
    ("disguised", "float32", 1): (18, 140),
    ("disguised", "log_floor", 0): (12, 400),
    ("disguised", "log_floor", 1): (18, 65),
    ("disguised", "units_and_offsets", 0): (18, 180),
    ("fit", "columns", 0): (24, 410),
    ("fit", "columns", 1): (24, 80),
    ("fit", "columns", 2): (24, 40),
    ("fit", "polynomial", 0): (24, 560),
    ("fit", "polynomial", 1): (24, 120),
    ("fit", "polynomial", 2): (24, 50),
    ("priced_slack", 0): (24, 730),
    ("priced_slack", 1): (24, 90),
    ("distant_minimum", "parabola"): (20, 80),
    ("distant_minimum", "profit"): (20, 230),
    ("planted", "box", 25): (15, 55),
    ("planted", "ball", 25): (15, 570),
    ("planted", "l1", 25): (15, 50),
    ("planted", "ball", 6): (15, 420),
    ("planted", "box", 80): (15, 100),
    ("planted", "box", 300): (6, 200),
    ("planted", "l1", 300): (6, 150),
    ("mostly_linear", 12, 1): (12, 50),
    ("mostly_linear", 12, 3): (12, 45),
    ("mostly_linear", 40, 1): (8, 200),
    ("mostly_linear", 40, 2): (8, 65),
    ("mostly_linear", 300, 1): (4, 85),
    ("mostly_linear", 300, 3): (4, 360),
    ("quadrics", 2, 1): (16, 65),
    ("quadrics", 8, 1): (16, 150),
    ("quadrics", 8, 0): (16, 680),
    ("quadrics", 16, 1): (16, 200),
    ("valley", 2, 1): (12, 90),
    ("valley", 10, 1): (12, 220),
    ("valley", 4, 0): (12, 540),
    ("vanishing", "square", 0): (12, 500),
    ("vanishing", "square", 1): (12, 170),
    ("vanishing", "met", 0): (12, 630),
    ("vanishing", "met", 1): (12, 35),
    ("vanishing", "sphere", 0): (12, 120),
    ("vanishing", "sphere", 1): (12, 30),
    ("cusp", 1): (24, 450),
    ("kinked", "minimum", 1): (12, 160),
    ("kinked", "discs", 1): (12, 200),
    ("kinked", "apex", 1): (12, 550),
    ("kinked", "l1 ball", 1): (12, 320),
    ("kinked", "l1 sphere", 1): (12, 360),
    ("kinked", "l1 ball", 0): (8, 600),
    ("stationary_start", "volume", 1): (12, 60),
    ("stationary_start", "unmoved", 1): (12, 300),
    ("stationary_start", "pair", 1): (12, 300),
    ("stationary_start", "subspace", 1): (12, 220),
    ("stationary_start", "volume", 0): (12, 290),
    ("stationary_start", "pair", 0): (8, 3000),
    ("impossible", 0): (12, 640),
    ("impossible", 1): (12, 370),
    ("through_prox", "quartic"): (10, 130),
    ("through_prox", "saddle"): (10, 410),
    ("through_prox", "tiny"): (10, 320),
    ("through_prox", "opposed"): (10, 400),
    ("uneven", "separable"): (4, 80),
    ("uneven", "factors"): (4, 410),
    ("uneven", "chain"): (3, 1400),
    ("family", "qsdp", 15, 1): (4, 1100),
    ("family", "max_cut", 25, 1): (4, 590),
    ("family", "portfolio", 600, 1): (4, 190),
    ("family", "grid_flow", 600, 1): (4, 100),
    ("family", "transport", 400, 1): (4, 230),
    ("exact_penalty", 0): (6, 1400),
    ("exact_penalty", 1): (6, 440),
    ("from_an_edge", "entropy", 0): (5, 150),
    ("from_an_edge", "entropy", 1): (5, 51),
    ("from_an_edge", "inverse", 0): (5, 170),
    ("from_an_edge", "inverse", 1): (5, 56),
    ("from_an_edge", "logarithm", 0): (5, 170),
    ("from_an_edge", "logarithm", 1): (5, 57),
    ("from_an_edge", "root", 0): (5, 1100),
    ("from_an_edge", "root", 1): (5, 60),
    ("kept_in_order", 0): (6, 480),
    ("kept_in_order", 1): (6, 23),
    ("kinked_f", "absolute", 5, 0): (6, 1300),
    ("kinked_f", "absolute", 5, 1): (6, 500),
    ("kinked_f", "fees", 5, 0): (6, 780),
    ("kinked_f", "fees", 5, 1): (6, 260),
    ("kinked_f", "minimax", 5, 0): (6, 1500),
    ("kinked_f", "minimax", 5, 1): (6, 700),
    ("kinked_f", "norm", 3, 0): (6, 800),
    ("kinked_f", "norm", 3, 1): (6, 220),
    ("kinked_f", "shortfall", 5, 0): (6, 1000),
    ("kinked_f", "shortfall", 5, 1): (24, 700),  # rounding can change one run tenfold
    ("offset_fit", "line", 0): (10, 920),
    ("offset_fit", "line", 1): (40, 230),  # in a third of these, Newton steps stall in the valley
    ("offset_fit", "plane", 0): (10, 1600),
    ("offset_fit", "plane", 1): (10, 190),
    ("schedule", 0): (6, 340),
    ("schedule", 1): (6, 39),
    ("sharp", 0): (6, 720),
    ("sharp", 1): (6, 250),
    ("tiny_conflict", 0): (6, 46),
    ("tiny_conflict", 1): (6, 12),
    ("slip", "sign", "f"): (6, 160),
    ("slip", "sign", "row"): (6, 130),
    ("slip", "factor", "f"): (6, 87),
    ("slip", "factor", "row"): (6, 150),
    ("slip", "zero", "f"): (6, 150),
    ("slip", "zero", "row"): (6, 160),
    ("unblur", 300, 1): (3, 780),
    ("unblur", 300, 2): (3, 400),
    ("banded", "dict", 60): (4, 1500),
    ("banded", "conflict", 60): (4, 1700),
}
# Honest failures that are allowed where one is too few.
FAILURES = {
    ("exact_penalty", 0): 2,  # two prices are near 1e5, where rounding hides descent at the kink
    ("exact_penalty", 1): 2,
    ("mostly_linear", 40, 2): 4,  # with a zero `hessp`, rounding decides whether a run stalls
}


@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: "-".join(map(str, family)))
def test_family(family):
    (kind, *details), (seeds, cap) = family, FAMILIES[family]
    calls, false, failed = [], {}, {}
    for seed in range(seeds):
        arguments, is_right = getattr(cases if hasattr(cases, kind) else ordinary, kind)(
            *details, seed
        )
        result = solve(arguments, maxfev=RUNAWAY * cap)
        calls.append(result.nfev + result.njev)
        if not is_right(result):
            (false if result.status in CLAIMS else failed)[seed] = result.status.name
    assert not false
    assert len(failed) <= FAILURES.get(family, 1), failed
    assert geometric_mean(calls) <= cap


@pytest.mark.parametrize(("seed", "maxfev"), [(0, 12000), *((seed, 800) for seed in range(1, 6))])
def test_a_cusp_without_derivatives_is_reached(seed, maxfev):
    """No multipliers exist at the tip, and differences seldom certify it. Each run must get there.

    A run can take tens of thousands of calls to end by itself there, as rounding has it.
    """
    arguments, _ = cases.cusp(0, seed)
    result = solve(arguments, maxfev=maxfev)
    assert result.success or result.status not in CLAIMS
    assert result.x == pytest.approx([1, 0], abs=1e-3)
    assert result.constr_violation <= 1e-9
