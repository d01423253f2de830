"""The covariance of fitted parameters, along the active constraints.

With Z a basis of the directions that keep to those, it is Z (Z'J'JZ)^-1 Z'. It comes from the
singular values of JZ, with the columns of J at unit length so that no parameter's unit matters.
"""

import numpy as np
from scipy.linalg import null_space

from ..._core.algorithms.levenberg_marquardt.hessian import singular_values
from ..._core.model.arrays import EPS, TINY, Array
from ..._core.model.matrix import Matrix
from ..active import active_set
from ..messages import first_few
from ..options import warn
from .form import Fit, weighted_jacobian
from .residuals import as_array

DEPENDENT = 1e-8  # relative singular value of unit normals, below which they are dependent
INVOLVED = 1e-3  # share of a direction that the data miss, at which a parameter is named


def covariance(form: Fit, absolute: bool, names: list[str]) -> Array:
    """The n x n matrix for a fit that has succeeded; infinite, with a warning, if there is none.

    The residuals have unit variance if `absolute`, and else the one that the misfit shows.
    """
    with np.errstate(all="ignore"):
        matrix, undetermined, freedom = _unit_covariance(form)
    if len(undetermined):
        shown = [f"`{names[j]}`" if j < len(names) else f"p[{j}]" for j in undetermined]
        why = f"the data do not determine {first_few(shown)}"
    elif not absolute and freedom <= 0:
        why = "no data are left over to show the noise. Give `sigma`, with `absolute_sigma=True`"
    else:
        if not form.problem.h.polyhedral:
            warn("The covariance leaves out `prox`. Write it as `constraints`, if it is active.")
        return matrix if absolute else 2 * form.end.point.f / freedom * matrix
    warn(f"Covariance of the parameters could not be estimated: {why}.")
    return np.full_like(matrix, np.inf)


def _unit_covariance(form: Fit) -> tuple[Array, Array, int]:
    """The matrix for unit variance, the undetermined parameters, and the degrees of freedom."""
    problem = form.problem
    c = form.end
    x = c.point.x
    lin = form.f.linearisation(x)
    free, active, normals = active_set(problem, c.point, c.v)
    J = as_array(weighted_jacobian(lin))[:, free]
    lengths = np.linalg.norm(J, axis=0)
    lengths = np.where(lengths, lengths, 1 / (problem.h.typical_x(x)[free] + TINY))
    N = Matrix(as_array(normals)[active][:, free] / lengths)
    Z = null_space(N.scaled(N.unit_factors()).data, DEPENDENT) if N.data.size else np.eye(N.n)
    matrix = np.zeros((len(x), len(x)))
    freedom = len(J) - Z.shape[1]
    if not Z.size:
        return matrix, np.zeros(0), freedom
    sigma, Vt = singular_values(J / lengths @ Z)
    Vt = Vt @ Z.T
    errors = max(J.shape) * EPS * lengths
    if lin.errors:
        of_J = as_array(weighted_jacobian(lin, lin.errors.jacobian))
        errors += np.linalg.norm(of_J, axis=0)[free]
    lost = sigma <= abs(Vt) @ (errors / lengths)
    root = Vt[~lost] / sigma[~lost, None] / lengths
    matrix[np.ix_(free, free)] = root.T @ root
    return matrix, np.flatnonzero(free)[np.linalg.norm(Vt[lost], axis=0) > INVOLVED], freedom
