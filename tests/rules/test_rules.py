"""For each rule of the default, a problem that it is needed for.

With the rule taken out, the problem is not solved, or the work exceeds the cap. A change that lets
a row pass without its rule has made that rule idle: delete both.
"""

import pytest

from tests.rules import cases
from tests.support import solve

CALLS, INNER = ("nfev", "njev"), ("ninner",)

# rule: what is counted, its cap, a function of `cases`, and that function's arguments
RULES = {
    # newton/
    "aiming inside inequalities": (CALLS, 54, "disguised", "float32", 1, 71),
    "checking differences when idle": (INNER, 89, "valley", 10, 0, 9),
    "suspecting noise after a short step": (INNER, 25, "disguised", "float32", 1, 1),
    "starting afresh after a singularity": (CALLS, 24, "disguised", "log_floor", 1, 72),
    "raising the penalty only if feasibility lags": (INNER, 66, "planted", "box", 25, 2),
    "a gross violation raises the penalty": (INNER, 1137, "mostly_linear", 300, 3, 31),
    "aiming less far inside when there is no room": (CALLS, 76, "mostly_linear", 40, 1, 13),
    "finding affine rows": (INNER, 20, "disguised", "log_floor", 1, 57),
    "retaking a step on which a row first curved": (CALLS, 288, "kinked", "l1 ball", 0, 6),
    "the floor on curvature": (INNER, 315, "mostly_linear", 300, 1, 25),
    "the first size of x": (CALLS, 176, "kinked", "l1 ball", 1, 5),
    "the distance to the rows as a size": (INNER, 24, "mostly_linear", 12, 1, 35),
    "the restart": (CALLS, 808, "kinked", "apex", 1, 8),
    "aiming less far inside after a restart": (CALLS, 808, "kinked", "apex", 1, 8),
    "cutting the multipliers' step with that of x": (CALLS, 98, "cusp", 1, 7),
    "elastic mode": (CALLS, 80, "vanishing", "sphere", 0, 5),
    "the unit curvature as a floor on the penalty": (INNER, 51, "cusp", 1, 5),
    "a thorough look for noise only after a restart": (CALLS, 35, "disguised", "log_floor", 1, 24),
    "the penalty's growth": (CALLS, 382, "mostly_linear", 300, 3, 4),
    "a low first penalty on large problems": (INNER, 339, "mostly_linear", 300, 1, 24),
    "the merit penalty's memory": (CALLS, 95, "kinked", "l1 sphere", 1, 14),
    "the merit penalty's floor": (CALLS, 195, "kinked", "discs", 1, 10),
    "no elastic mode for rows that hold": (INNER, 45, "cusp", 1, 7),
    "skipping updates that are lost in noise": (INNER, 73, "vanishing", "met", 0, 8),
    "damped BFGS with nonlinear rows": (CALLS, 310, "cutest", "HS47", 0),
    "scaling the variables": (CALLS, 60, "disguised", "units", 1, 125),
    "leaving harmless units alone": (CALLS, 118, "disguised", "log_floor", 1, 47),
    "ignoring faint hints of units": (CALLS, 210, "disguised", "log_floor", 1, 118),
    "keeping faint hints that agree": (CALLS, 20, "disguised", "units", 1, 61),
    "geometric scaling of the columns": (INNER, 23, "disguised", "log_floor", 1, 70),
    "matching the hints' levels": (CALLS, 35, "disguised", "units", 1, 16),
    "shrinking the guessed units": (INNER, 15, "vanishing", "sphere", 0, 9),
    "judging a hidden fall by slopes": (INNER, 42, "disguised", "float32", 1, 113),
    "credit for halving the violation": (INNER, 34, "disguised", "printed", 0, 105),
    "second-order corrections": (CALLS, 26, "disguised", "units", 1, 72),
    "refusing a long correction": (INNER, 40, "quadrics", 8, 1, 54),
    "short steps with nonlinear rows": (INNER, 46, "vanishing", "met", 0, 1),
    "the rows' noise in the search": (CALLS, 864, "shooting", 27),
    "the noise of f in the search": (CALLS, 2678, "valley", 10, 0, 1),
    "checking differences at a degenerate row": (CALLS, 341, "vanishing", "square", 0, 16),
    "new derivatives after a null step": (INNER, 5, "disguised", "units", 0, 114),
    "least-squares multipliers": (CALLS, 652, "cusp", 0, 6),
    "seeing a kink from the search": (CALLS, 214, "kinked", "minimum", 1, 2),
    "holding a degenerate row once it is met": (CALLS, 174, "vanishing", "square", 1, 0),
    # curvature/
    "self-scaling of a young model": (INNER, 243, "cusp", 0, 3),
    "self-scaling after overestimates": (CALLS, 1442, "disguised", "log_floor", 0, 75),
    "rank-one updates": (INNER, 243, "mostly_linear", 40, 1, 17),
    "flattening linear variables, dense": (CALLS, 182, "disguised", "log_floor", 1, 69),
    "flattening after a flat step": (INNER, 114, "cutest", "SCW2", 1),
    "slight damping with linear rows": (CALLS, 226, "stationary_start", "unmoved", 1, 7),
    "the shift against an update's rounding": (CALLS, 163, "impossible", 1, 0),
    "convexifying apart from the normals": (INNER, 18, "planted", "box", 25, 3),
    "more curvature after a cut step": (CALLS, 48, "cutest", "KIWCRESC", 1),
    "slower flattening with nonlinear rows": (INNER, 95, "quadrics", 16, 1, 67),
    "more pairs for moderate n": (CALLS, 145, "planted", "l1", 300, 13),
    "a fitted diagonal": (CALLS, 350, "uneven", "factors", 0),
    "evidence before the diagonal is used": (CALLS, 1200, "uneven", "chain", 0),
    "drift in the diagonal": (CALLS, 58, "uneven", "separable", 3),
    "the floor on the diagonal": (CALLS, 215, "uneven", "factors", 6),
    "scaling the diagonal": (INNER, 282, "mostly_linear", 300, 1, 25),
    "flattening linear variables, limited memory": (CALLS, 155, "mostly_linear", 300, 2, 1),
    "the floor after concave steps": (INNER, 250, "family", "portfolio", 2000, 1, 0),
    "the tangential part of y as the level": (CALLS, 106, "planted", "box", 300, 10),
    "leaving linear variables out of the level": (INNER, 295, "mostly_linear", 300, 1, 13),
    "dropping an unhelpful Hessian": (INNER, 1419, "mostly_linear", 300, 2, 3),
    "damping after an overshoot": (INNER, 1443, "mostly_linear", 300, 3, 31),
    # qp/
    "exact subproblems after a dual failure": (INNER, 331, "mostly_linear", 300, 1, 29),
    "stopping the dual at a small gap": (INNER, 45, "planted", "l1", 300, 1),
    "damping dual steps": (CALLS, 142, "planted", "box", 300, 6),
    "clipping the dual direction": (INNER, 280, "mostly_linear", 300, 3, 4),
    "pulling the Newton step back": (CALLS, 110, "planted", "box", 300, 3),
    "holding no more limits than a vertex has": (INNER, 26, "mostly_linear", 12, 3, 21),
    "patience with block pivots": (INNER, 28, "planted", "box", 80, 15),
    "trying the interior point's active set": (INNER, 230, "mostly_linear", 40, 3, 17),
    # The outer loop and the judge
    "more patience with more variables": (CALLS, 600, "cutest", "AVION2", 1),
    "stopping soon after a pass": (CALLS, 40, "disguised", "float32", 1, 51),
    "the barrier after a slow small run": (INNER, 325, "disguised", "log_floor", 0, 110),
    "the barrier after a slow large run": (INNER, 223, "planted", "box", 300, 4),
    "no barrier while the residual falls fast": (CALLS, 82, "family", "grid_flow", 600, 1, 3),
    "the barrier after many factorisations": (INNER, 100, "family", "grid_flow", 10000, 1, 1),
    "the barrier after a stall": (CALLS, 136, "disguised", "log_floor", 1, 114),
    "Newton steps after the barrier": (CALLS, 938, "mostly_linear", 300, 3, 23),
    "restoration when rows are blocked": (INNER, 295, "impossible", 1, 2),
    "no restoration while the fall gathers pace": (CALLS, 94, "cutest", "HS99EXP", 1),
    "a still violation as a block": (CALLS, 227, "quadrics", 8, 1, 1),
    "strained multipliers as a block": (CALLS, 268, "quadrics", 16, 1, 17),
    "inconsistent tangents as a block": (INNER, 129, "cutest", "HS13", 1),
    "the barrier for sparse nonlinear rows": (CALLS, 31, "family", "heated_square", 10, 2),
    "the barrier for a sparse Hessian": (INNER, 109, "mostly_linear", 300, 3, 22),
    "splitting": (CALLS, 93, "planted", "ball", 25, 1),
    "a second restoration": (CALLS, 210, "quadrics", 2, 1, 32),
    "moving a variable that the rows do not feel": (CALLS, 138, "disguised", "log_floor", 0, 36),
    "widening steps that saw nothing": (INNER, 23, "disguised", "units", 0, 123),
    "a thorough look for saddles": (CALLS, 166, "stationary_start", "subspace", 1, 9),
    "tied variables as a symmetry": (CALLS, 432, "stationary_start", "pair", 1, 11),
    "allowing for ties by chance": (CALLS, 32, "crowded", 100_000),
    "an unmoved variable as a symmetry": (CALLS, 546, "stationary_start", "unmoved", 1, 11),
    "a confined path as a symmetry": (CALLS, 188, "stationary_start", "subspace", 1, 5),
    "no probes along explored directions": (CALLS, 92, "disguised", "no_derivatives", 0, 17),
    "the natural size of a variable at zero": (CALLS, 175, "stationary_start", "subspace", 1, 7),
    "checking differences a step early": (INNER, 31, "disguised", "units", 0, 101),
    "excusing what noise hides": (INNER, 73, "disguised", "float32", 0, 16),
    "a looser test on a steep variable": (INNER, 129, "cusp", 0, 0),
    "excusing entries that cannot matter": (INNER, 193, "cutest", "DEMBO7", 1),
    "a probe for the curvature": (CALLS, 63, "valley", 2, 1, 1),
    "the barrier homotopy": (INNER, 108, "family", "transport", 900, 1, 0),
    "counting kinks as noise after the bundle": (CALLS, 864, "shooting", 27),
    "quick differences after a restoration": (CALLS, 646, "quadrics", 8, 0, 1),
    "quick differences after a saddle": (CALLS, 209, "stationary_start", "volume", 0, 11),
    "chord steps onto noisy rows": (CALLS, 864, "shooting", 27),
    # barrier/
    "snapping onto the bounds": (INNER, 109, "mostly_linear", 300, 3, 22),
    "a small mu before the crossover": (CALLS, 18, "family", "particle_steering", 30, 2),
    "giving up a crossover that gets worse": (CALLS, 563, "family", "goddard_rocket", 400, 1),
    "scaling up gentle slopes": (CALLS, 733, "planted", "box", 300, 8),
    "the first duality gap": (INNER, 12, "family", "particle_steering", 200, 2),
    "keeping mu above the other errors": (CALLS, 104, "mostly_linear", 12, 3, 4),
    "damping the corrector": (CALLS, 36, "family", "cart_pole", 60, 2),
    "lowering the barrier's penalty": (INNER, 83, "family", "goddard_rocket", 400, 2),
    # bundle/
    "the curvature of the pieces": (INNER, 110, "kinked", "discs", 1, 9),
    "the unit at a kink": (INNER, 75, "kinked", "l1 ball", 1, 3),
    "one-sided cuts for equalities": (INNER, 147, "disguised", "printed", 0, 122),
    # gradient/
    "a higher penalty after easy subproblems": (CALLS, 407, "planted", "ball", 6, 14),
    "the fewest inner steps": (INNER, 421, "planted", "ball", 25, 5),
    "lengthening the prox step": (CALLS, 680, "planted", "ball", 6, 2),
    "the nonmonotone envelope": (INNER, 228, "planted", "ball", 6, 2),
    "blends of the L-BFGS step": (INNER, 320, "family", "qsdp", 15, 1, 1),
    "more penalty when a subproblem runs off": (CALLS, 380, "through_prox", "saddle", 4),
    "a bold prox step": (CALLS, 577, "planted", "ball", 80, 12),
    "the longest L-BFGS step": (CALLS, 225, "through_prox", "saddle", 5),
    "orthonormal rows": (CALLS, 450, "planted", "box", 80, 16),
    "leaving out what h fixes": (CALLS, 609, "family", "qsdp", 15, 1, 2),
    "splitting for an evenly curved f": (CALLS, 110, "planted", "ball", 6, 1),
    # splitting/
    "balancing the splitting step": (INNER, 405, "planted", "box", 6, 11),
    "the safeguard on Anderson steps": (CALLS, 352, "family", "max_cut", 25, 1, 0),
    "learning the curvature while splitting": (INNER, 47, "through_prox", "quartic", 4),
    # derivatives/
    "forward differences near a check": (CALLS, 252, "disguised", "units_and_offsets", 0, 113),
    "skipping unused variables": (CALLS, 426, "family", "particle_steering", 30, 0),
    "testing the first differences": (CALLS, 120, "vanishing", "sphere", 0, 2),
    "the usual forward step near a kink": (INNER, 82, "disguised", "printed", 0, 16),
    "roughness as noise": (CALLS, 864, "shooting", 27),
    "checked differences for noisy functions": (INNER, 21, "disguised", "float32", 0, 34),
    "a longer step after no change": (CALLS, 153, "stationary_start", "volume", 0, 4),
    "checking after a reach has grown": (CALLS, 273, "disguised", "units", 0, 100),
    "distrusting very long steps": (INNER, 37, "disguised", "units", 0, 53),
    "keeping an affine function's matrix": (INNER, 17, "vanishing", "met", 0, 11),
    "no matrix kept when lost in its error": (INNER, 27, "disguised", "log_floor", 0, 116),
}  # fmt: skip


@pytest.mark.parametrize("rule", RULES)
def test_rule(rule):
    counted, cap, kind, *details = RULES[rule]
    if kind == "cutest":
        pytest.importorskip("optiprofiler")
    arguments, is_right = getattr(cases, kind)(*details)
    result = solve(arguments, **{"maxfev": cap} if counted is CALLS else {"maxiter": 1000})
    assert is_right(result), result.message
    assert sum(result[name] for name in counted) <= cap
