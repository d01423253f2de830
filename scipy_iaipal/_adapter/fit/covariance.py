"""The covariance of fitted parameters along the active constraints, and which are undetermined.

With Z a basis of the directions that keep to those, it is Z (Z'J'JZ)^-1 Z'. It is found as W'W,
from the singular values of JZ, with the columns of J at unit length so that no unit matters. Each
row of W is then an axis of the confidence ellipsoid.
"""

from contextlib import suppress
from typing import Any

import numpy as np
from scipy.linalg import null_space

from ..._core.algorithms.levenberg_marquardt.hessian import singular_values
from ..._core.derivatives.domain import FARTHEST
from ..._core.derivatives.noise import roughness
from ..._core.linalg.dense import Singular
from ..._core.model.arrays import CLEAR, EPS, TINY, Array, ArrayPair, clip, norm
from ..._core.model.matrix import Matrix
from ..._core.model.problem import Problem
from ..._core.termination.candidate import Candidate
from ..active import active_set
from ..messages import first_few
from ..options import warn
from .residuals import Residuals, weighted_jacobian

DEPENDENT = 1e-8  # relative singular value of unit normals, below which they are dependent
INVOLVED = 1e-3  # share of a direction that the data miss, at which a parameter is named
NO_EFFECT = 1e-7  # share of the residuals that a move of a parameter by its size has to change
SPAN = 6.0  # standard errors on either side of x, over which a rough model is differenced
ROUNDS = 8  # the most times, since the standard errors follow from those differences
SETTLED = 0.1  # while any of them changes by this share


def covariance(
    problem: Problem, f: Residuals, at: Candidate, absolute: bool, names: list[str]
) -> Array:
    """The n x n matrix at the end of a fit; infinite, with a warning, if there is none.

    The residuals have unit variance if `absolute`, and else the one that the misfit shows.
    """
    with np.errstate(all="ignore"):
        W, lost = axes(problem, f, at)
        freedom = f.m - len(W)
        deviation = 1.0 if absolute else (2 * at.certificate.point.f / max(freedom, 1)) ** 0.5
        secant = None
        if len(W) and not (f.exact or lost.any()):
            with suppress(Singular):  # the model may fail nearby
                secant = _secants(problem, f, at, W, deviation)
        if secant is not None:
            W = secant
        elif at.passes and not at.iterate.convex:
            W, lost = axes(problem, f, at, certified=True)
    if lost.any():
        shown = [f"`{names[j]}`" if j < len(names) else f"p[{j}]" for j in lost.nonzero()[0]]
        why = f"the data do not determine {first_few(shown)}"
    elif not absolute and freedom <= 0:
        why = "no data are left over to show the noise. Give `sigma`, with `absolute_sigma=True`"
    else:
        if not problem.h.polyhedral:
            warn("The covariance leaves out `prox`. Write it as `constraints`, if it is active.")
        return deviation**2 * W.T @ W
    warn(f"Covariance of the parameters could not be estimated: {why}.")
    return np.full((f.n, f.n), np.inf)


def axes(
    problem: Problem, f: Residuals, at: Candidate, least: float = NO_EFFECT, certified: bool = False
) -> ArrayPair:
    """W for unit variance at the end of a fit, and the mask of the undetermined parameters.

    A parameter is undetermined if it moves along a direction whose effect is below the share
    `least` of the residuals. The Jacobian's errors count against an effect if it is `certified`.
    Otherwise they may be as large as any effect, as they are beside a jump, and count for one.
    """
    c = at.certificate
    x = c.x
    lin = f.linearisation(x)
    free, active, normals = active_set(problem, c.point, c.v)
    sizes = np.maximum(problem.h.typical_x(x), abs(problem.x0)) + TINY
    errors = 0 * x
    if lin.errors:
        errors = np.nan_to_num(np.hypot.reduce(weighted_jacobian(lin, lin.errors.jacobian).array()))
    J = np.concatenate((weighted_jacobian(lin).array(), np.diag(errors * (not certified))))
    J = np.nan_to_num(J)
    lengths = np.hypot.reduce(J)
    slight = (least * lin.norm + TINY**0.5) / sizes
    unseen = certified * errors + len(J) * EPS * lengths + slight
    lengths = np.maximum(lengths, unseen)
    N = Matrix((normals.array()[active] / lengths)[:, free])
    Z = np.eye(f.n)[:, free]
    if N.data.size:
        Z = Z @ null_space(N.scaled(N.unit_factors()).data, DEPENDENT)
    if not Z.size:
        return Z.T, free & False
    sigma, Vt = singular_values(J / lengths @ Z)
    Vt = Vt @ Z.T
    lost = sigma <= abs(Vt) @ (unseen / lengths)
    return Vt / sigma[:, None] / lengths, np.linalg.norm(Vt[lost], axis=0) > INVOLVED


def _secants(
    problem: Problem, f: Residuals, at: Candidate, W: Array, deviation: float
) -> Array | None:
    """W again, from central differences along its rows, if the model is rough or the fit stalled.

    An adaptive integrator makes small jumps. Between them, the slope is partly that of its error.
    """
    x = at.certificate.x
    h = problem.h
    lin = f.linearisation(x)
    longest = FARTHEST * np.minimum(h.typical_x(x), h.upper - h.lower) + TINY

    def moves(share: float) -> Any:
        d = share * deviation * W
        return d / np.maximum(abs(d / longest).max(axis=1, keepdims=True), 1)

    def sampled(points: Any) -> Any:
        return np.array([f.sample(h.clip(y)) for y in points]) * lin.roots

    if at.passes:  # one call shows most models to be all but linear, and so smooth
        r = lin.r * lin.roots
        move = moves(1).mean(axis=0)
        if not norm(sampled([x + move])[0] - r - lin.roots * lin.J.dot(move)) > deviation / CLEAR:
            return None
        centre = clip(x, h.lower + abs(move), h.upper - abs(move))  # a bound would make a kink
        if not norm(roughness(sampled, centre, r, move)) > deviation / CLEAR:
            return None
    for _ in range(ROUNDS):
        above = h.clip(x + moves(SPAN))
        below = h.clip(x - moves(SPAN))
        sigma, Vt = singular_values((sampled(above) - sampled(below)).T)
        before = np.hypot.reduce(W)
        W = Vt / sigma[:, None] @ (above - below)
        if np.allclose(np.hypot.reduce(W), before, SETTLED, 0):
            break
    return W
