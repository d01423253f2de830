"""The paper's results, one to a test, on every iterate of its variants.

Symbols and the numbers of the results are the paper's. Each variant is run once on a sample of
problems that satisfy (B1) to (B5), and the tests share those runs. Appendix A.1 is in
`test_acg.py`.
"""

import math
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.linalg import norm

import problems
from scipy_iaipal import prox
from scipy_iaipal._core.algorithms.iaipal import iaipal
from tests.support import VARIANTS, assert_subgradient, solve

SLACK = 1e-9  # rounding, relative to the terms of an inequality
RHO = 1e-2  # the tolerances on stationarity and on feasibility
SIGMA = math.sqrt(0.5)  # the default of `sigma`


class Run:
    """One solve through the public method: its iterations, and the constants of section 2.2."""

    def __init__(self, problem, variant, sigma=SIGMA, restart="warm", estimated=False):
        self.problem, self.variant, self.sigma, self.restart = problem, variant, sigma, restart
        self.estimated = estimated
        options = {"variant": variant, "sigma": sigma, "restart": restart}
        options |= {"stationarity_tol": RHO, "feasibility_tol": RHO, "maxiter": 40, "maxfev": 3000}
        if estimated:
            options["curvature"] = None
        outers, original = [], iaipal.outer_iterations

        def spy(form, settings):
            for outer in original(form, settings):
                outers.append(outer)
                yield outer

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(iaipal, "outer_iterations", spy)
            self.result = solve(problem.for_iaipal(), **options)
        assert outers

        k = problem.constants
        self.m_f, self.L_f, self.L_h, self.grad_f = k.m_f, k.L_f, k.L_h, k.gradient_bound
        self.norm_A, self.sigma_A = k.norm_A, k.sigma_A
        self.D, self.d_bar = k.diameter, k.slater_distance
        nu = math.sqrt(sigma * (k.L_f / (2 * k.m_f) + 1))
        self.C1 = 2 * (1 + 2 * nu) ** 2 / (1 - sigma**2)
        self.C2 = (sigma / (1 - sigma)) ** 2
        self.C3 = (1 + nu) / (1 - sigma)
        theta_A = self.norm_A / self.sigma_A
        self.theta_D = self.D / self.d_bar
        self.kappa0 = 2 * (k.L_h + self.grad_f) + (self.C2 + 4 * self.C3) * k.m_f * self.D
        self.kappa1 = 2 * math.sqrt(2 * self.C1) * theta_A * self.theta_D * self.kappa0
        self.kappa2 = math.sqrt(5 * k.norm_A * theta_A * self.theta_D * self.kappa0 / (2 * k.m_f))
        # phi varies by at most this on the domain, which bounds phi* - phi_*.
        self.spread = (self.grad_f + k.L_h) * self.D
        self.phi_slater = problem.fun(problem.slater) + problem.h(problem.slater)
        self.iterations = [Iteration(self, outer) for outer in outers]

    def residual(self, z):
        return self.problem.A @ z - self.problem.b

    def lagrangian(self, z, p, c):
        e = self.residual(z)
        return self.problem.fun(z) + self.problem.h(z) + p @ e + c / 2 * e @ e


class Iteration:
    """What iteration k of S-IAIPAL produced, and what the paper derives from it."""

    def __init__(self, run, outer):
        self.k, self.c, self.acg_steps = outer.k, outer.psi.c, outer.inner.j
        self.z_old, self.p_old, self.p = outer.psi.centre, outer.psi.p, outer.p
        self.z, self.v, self.epsilon = outer.inner.y, outer.inner.u, outer.inner.eta
        self.z_hat, self.p_hat, self.w_hat, _ = outer.refined
        problem, c = run.problem, self.c

        if run.estimated:  # the estimates of this iteration stand for the constants
            self.lam = outer.psi.lam
            L_f = outer.psi.L_c - c * run.norm_A**2
        else:
            self.lam = 1 / (2 * run.m_f)
            L_f = run.L_f
        self.nu = math.sqrt(run.sigma * (self.lam * L_f + 1))
        self.M = self.lam * (L_f + c * run.norm_A**2) + 1
        self.sigma_c = min(self.nu / math.sqrt(self.M), run.sigma)
        self.period = 1 if run.variant == "ipl-a2" else math.ceil(c / run.norm_A**2 * (1 - 1e-11))
        self.updates = (self.k - 1) % self.period == 0

        self.r = self.z_old - self.z + self.v
        self.q = self.p_old + c * run.residual(self.z)
        self.w = (self.M * (self.z - self.z_hat) + self.r) / self.lam
        self.xi = self.w - problem.jac(self.z) - problem.A.T @ self.q
        self.value = run.lagrangian(self.z, self.p, c)
        before = run.lagrangian(self.z_old, self.p_old, c)
        self.decrease = before - self.value + norm(self.p - self.p_old) ** 2 / c
        self.tiny = SLACK * (1 + abs(run.lagrangian(self.z, self.p_old, c)))
        if run.estimated:
            self.tiny *= 1 + self.lam


@pytest.fixture(scope="module", params=VARIANTS)
def variant(request):
    return request.param


@pytest.fixture(scope="module")
def runs(variant):
    """Runs that are given (m_f, L_f), as the paper assumes."""
    found = []

    @example(p=problems.simplex_qp(3, 1, (0.1, 10), 1), sigma=0.1, restart="cold")  # on a vertex
    @example(p=problems.simplex_qp(3, 1, (1, 10), 3), sigma=SIGMA, restart="cold")  # c grows
    @example(p=problems.simplex_qp(3, 1, (1, 10), 3), sigma=SIGMA, restart="warm")
    @given(
        p=problems.strategies.composite_problems(),
        sigma=st.sampled_from([SIGMA, 0.1]),
        restart=st.sampled_from(["warm", "cold"]),
    )
    def collect(p, sigma, restart):
        found.append(Run(p, variant, sigma, restart))

    collect()
    return found


@pytest.fixture(scope="module")
def estimated_runs(variant):
    """Runs that estimate (m_f, L_f). The results that use no other constant hold of them too."""
    found = []

    @given(p=problems.strategies.composite_problems())
    def collect(p):
        found.append(Run(p, variant, estimated=True))

    collect()
    return found


def iterations(runs):
    return [(run, it) for run in runs for it in run.iterations]


def along_the_domain(p, vector):
    """The part of a vector in the affine hull of the domain of h."""
    if not isinstance(p.h, prox.Simplex | prox.Spectraplex):
        return vector
    normal = np.ones(p.n) if isinstance(p.h, prox.Simplex) else np.eye(p.h.n).ravel()
    return vector - normal * (normal @ vector) / (normal @ normal)


def test_the_runs_reach_every_branch_of_the_method(runs):
    """Without these, some of the tests below would hold of nothing."""
    for restart in ("warm", "cold"):
        penalties = [{it.c for it in run.iterations} for run in runs if run.restart == restart]
        assert max(map(len, penalties)) > 1
    assert any(it.k > 2 for _, it in iterations(runs))
    skips = any(not it.updates for _, it in iterations(runs))
    assert skips == (runs[0].variant != "ipl-a2")


# The steps of the method.


def test_relative_error_condition(runs, estimated_runs):
    """Step 1 of S-IAIPAL: |v_k|^2 + 2 eps_k <= sigma_c^2 |r_k|^2."""
    for run, it in iterations(runs + estimated_runs):
        slack = it.tiny if run.estimated else 1e-22
        assert it.v @ it.v + 2 * it.epsilon <= (it.sigma_c * norm(it.r)) ** 2 * (1 + SLACK) + slack


def test_inclusion_of_v(runs):
    """Step 1: v_k is an eps_k-subgradient of lam L_c(., p_{k-1}) + |. - z_{k-1}|^2 / 2 at z_k.

    The subgradient inequality is tested at three points of the domain.
    """
    for run, it in iterations(runs):
        points = [it.z, it.z_old, it.z_hat, run.problem.slater]
        psi = [
            it.lam * run.lagrangian(y, it.p_old, it.c) + norm(y - it.z_old) ** 2 / 2 for y in points
        ]
        for y, psi_y in zip(points[1:], psi[1:], strict=True):
            assert psi_y >= psi[0] + it.v @ (y - it.z) - it.epsilon - it.tiny


def test_multiplier_schedule(runs):
    """Steps 0 and 1: p_0 = 0, and p_k is q_k if k = 1 mod ceil(alpha c), and else p_{k-1}."""
    for _, it in iterations(runs):
        np.testing.assert_allclose(it.p, it.q if it.updates else it.p_old, atol=it.tiny)
        assert it.k > 1 or not it.p_old.any()


def test_refined_multiplier(runs, estimated_runs):
    """Step 2: p_hat_k = p_{k-1} + c (A z_hat_k - b)."""
    for run, it in iterations(runs + estimated_runs):
        expected = it.p_old + it.c * run.residual(it.z_hat)
        np.testing.assert_allclose(it.p_hat, expected, atol=it.tiny)


def test_the_penalty_doubles_exactly_when_it_is_declared_small(runs):
    """Step 3 of S-IAIPAL, Delta_k <= lam rho^2 / (2 C1), and step 2 of IAIPAL."""
    for run in runs:
        for it, following in pairwise(run.iterations):
            if it.k == 1:
                first, small = it.value, False
            else:
                small = (first - it.value) / (it.k - 1) <= it.lam * RHO**2 / (2 * run.C1)
            assert following.c == (2 if small else 1) * it.c


def test_warm_and_cold_restarts(runs):
    """Step 1 of IAIPAL: a new penalty starts from z_k if warm, and from z_0 if cold."""
    for run in runs:
        for it, following in pairwise(run.iterations):
            cold = following.c != it.c and run.restart == "cold"
            np.testing.assert_array_equal(
                following.z_old, run.iterations[0].z_old if cold else it.z
            )


def test_an_estimate_is_doubled_only_when_f_has_shown_it_too_small(estimated_runs):
    for run in estimated_runs:
        first, last = (1 / (2 * run.iterations[k].lam) for k in (0, -1))
        assert last <= max(first, 2 * run.m_f)
        assert run.result.curvature is None or run.result.curvature[0] <= run.result.curvature[1]


# The inclusions, and the bounds on their residuals.


def test_inclusion_of_w_hat(runs, estimated_runs):
    """Proposition 3.1(a), Theorem 2.3(a): w_hat is in grad f(z_hat) + dh(z_hat) + A' p_hat."""
    for run, it in iterations(runs + estimated_runs):
        p = run.problem
        assert_subgradient(p.h, it.z_hat, it.w_hat - p.jac(it.z_hat) - p.A.T @ it.p_hat)


def test_bound_on_w_hat(runs, estimated_runs):
    """Proposition 3.1(a): lam |w_hat_k| <= (1 + 2 nu) |r_k|."""
    for _, it in iterations(runs + estimated_runs):
        assert it.lam * norm(it.w_hat) <= (1 + 2 * it.nu) * norm(it.r) + it.tiny


def test_bound_on_the_refining_step(runs, estimated_runs):
    """Proposition 3.1(a): |z_hat_k - z_k| <= nu |r_k| / (lam L_c + 1).

    The statement has a further factor of 1/2, which its proof does not give.
    """
    for _, it in iterations(runs + estimated_runs):
        assert norm(it.z_hat - it.z) <= it.nu * norm(it.r) / it.M + it.tiny


def test_inclusion_of_w(runs):
    """Proposition 3.1(b), Lemma 3.9(a): xi_k is an (eps_k / lam)-subgradient of h at z_k."""
    for run, it in iterations(runs):
        assert_subgradient(run.problem.h, it.z, it.xi, it.epsilon / it.lam)


def test_bound_on_w(runs):
    """Proposition 3.1(b): lam |w_k| <= (1 + nu) |r_k|."""
    for _, it in iterations(runs):
        assert it.lam * norm(it.w) <= (1 + it.nu) * norm(it.r) + it.tiny


# Descent.


def test_descent_lemma(runs, estimated_runs):
    """Lemma 3.2: |r_k|^2 <= 2 lam / (1 - sigma_c^2) (the fall of L_c + |p_k - p_{k-1}|^2 / c)."""
    for _, it in iterations(runs + estimated_runs):
        assert it.r @ it.r <= 2 * it.lam / (1 - it.sigma_c**2) * (it.decrease + it.tiny)


def test_descent_bounds_w_hat(runs):
    """Lemma 3.3(a): |w_hat_k|^2 <= C1 / lam (the fall of L_c + |p_k - p_{k-1}|^2 / c)."""
    for run, it in iterations(runs):
        assert it.w_hat @ it.w_hat <= run.C1 / it.lam * (it.decrease + it.tiny)


def test_the_first_lagrangian_is_bounded_whatever_the_penalty(runs):
    """Lemma 3.5: L_c(z_1, p_1) <= 3 (phi* - phi_* + 2 m_f D^2) + phi_*."""
    for run, it in iterations(runs):
        if it.k == 1:
            assert it.value <= 3 * (run.spread + 2 * run.m_f * run.D**2) + run.phi_slater


def test_the_lagrangian_is_bounded_below(runs):
    """Lemma 3.6(a): L_c(z_k, p_k) + |p_k|^2 / (2 c) >= phi_*."""
    for run, it in iterations(runs):
        assert it.value + it.p @ it.p / (2 * it.c) >= run.phi_slater - run.spread


# The bound on the multipliers. It is loose, so each inequality of its proof is tested too.


def test_the_residuals_are_bounded_by_the_diameter(runs):
    """Lemma 3.7: |r_k| <= D / (1 - sigma), and |v_k|^2 and 2 eps_k are at most C2 D^2."""
    for run, it in iterations(runs):
        assert norm(it.r) <= run.D / (1 - run.sigma)
        assert max(it.v @ it.v, 2 * it.epsilon) <= run.C2 * run.D**2


def test_the_subgradient_bounds_q(runs):
    """Lemma 3.9(b): sigma_A |q_k| <= |xi_k| + grad_f + C3 D / lam."""
    for run, it in iterations(runs):
        xi = along_the_domain(run.problem, it.xi)
        assert run.sigma_A * norm(it.q) <= norm(xi) + run.grad_f + run.C3 * run.D / it.lam


def test_the_slater_point_bounds_the_subgradient(runs):
    """Lemma 3.10: d_bar |xi| <= (d_bar + |z - z_bar|) L_h + <xi, z - z_bar> + eps."""
    for run, it in iterations(runs):
        if isinstance(run.problem.h, prox.Spectraplex):  # there xi may hold a harmless skew part
            continue
        offset = it.z - run.problem.slater
        bound = (run.d_bar + norm(offset)) * run.L_h + it.xi @ offset + it.epsilon / it.lam
        assert run.d_bar * norm(along_the_domain(run.problem, it.xi)) <= bound + it.tiny


def test_bound_on_q(runs):
    """Lemma 3.11(a): d_bar sigma_A |q_k| <= D kappa0 - <q_k, A z_k - b>."""
    for run, it in iterations(runs):
        bound = run.D * run.kappa0 - it.q @ run.residual(it.z)
        assert run.d_bar * run.sigma_A * norm(it.q) <= bound


def test_bound_on_the_multiplier_step(runs):
    """Lemma 3.11(b): c |A z_k - b| <= theta_D kappa0 / sigma_A + |p_{k-1}|."""
    for run, it in iterations(runs):
        bound = run.theta_D * run.kappa0 / run.sigma_A + norm(it.p_old)
        assert it.c * norm(run.residual(it.z)) <= bound


def test_recursion_of_the_multipliers(runs):
    """Lemma 3.11(c): |p_k|^2 / c + d_bar sigma_A |p_k| <= <p_k, p_{k-1}> / c + D kappa0."""
    for run, it in iterations(runs):
        if it.updates:
            growth = it.p @ (it.p - it.p_old) / it.c
            assert growth + run.d_bar * run.sigma_A * norm(it.p) <= run.D * run.kappa0


def test_the_multipliers_are_bounded(runs):
    """Proposition 3.12: |p_k| <= theta_D kappa0 / sigma_A, whatever the penalty."""
    for run, it in iterations(runs):
        assert norm(it.p) <= run.theta_D * run.kappa0 / run.sigma_A


# Complexity.


def test_infeasibility_falls_as_one_over_the_penalty(runs):
    """Lemma 3.13(a): |A z_hat_k - b| <= kappa2^2 m_f / (c |A|^2)."""
    for run, it in iterations(runs):
        assert norm(run.residual(it.z_hat)) <= run.kappa2**2 * run.m_f / (it.c * run.norm_A**2)


def test_bound_on_the_inner_iterations(runs):
    """Proposition 2.2: a call of ACG takes O(sqrt(L_c / m_f) log(L_c / m_f)) iterations."""
    for run, it in iterations(runs):
        penalty_curvature = it.c * run.norm_A**2
        rate = math.sqrt(2 * run.L_f / run.m_f) + math.sqrt(penalty_curvature / run.m_f)
        M_c = 2 * (3 * run.L_f + penalty_curvature) / run.m_f * max(1 / it.nu, 1 / run.sigma)
        assert it.acg_steps <= math.ceil(5 * rate * max(1, math.log(M_c)))


def test_bound_on_the_outer_iterations(runs):
    """Theorem 2.3(b): one penalty takes at most T_0(rho) iterations."""
    for run, it in iterations(runs):
        descent = 12 * run.C1 * run.m_f * (run.spread + 2 * run.m_f * run.D**2)
        assert it.k <= 1 + (descent + run.kappa1**2 / 4) / RHO**2
