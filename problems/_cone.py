"""The checker's least-squares problem for multipliers.

    minimise  |g + J'v + u|^2 + sum (price * multiplier)^2

Each row and each variable has a price for a negative multiplier and one for a positive one; an
infinite price forbids that sign. Any v gives a valid bound, so inaccuracy here can only deny.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import nnls
from scipy.sparse.linalg import splu

from ._problem import Array

DENSE_ENTRIES = 400_000  # larger problems take interior-point steps on sparse matrices
STEPS = 80
FULL = 10  # a row or column is full if it has over this many times the root of its length
GOOD_ENOUGH = 1e-7  # an error that no other attempt need improve on


def nearest_in_cone(J: Any, g: Array, prices: Array) -> Array:
    """The rows' multipliers v. `prices` has shape (2, rows + variables)."""
    m = J.shape[0]
    side, item = np.nonzero(np.isfinite(prices))
    if not (item < m).any():
        return np.zeros(m)
    sign, price = 2.0 * side - 1, prices[side, item]
    best, best_v = np.inf, np.zeros(m)
    for attempt in (_nnls, _balanced_nnls, _interior_point):
        if (v := attempt(J, g, item, sign, price)) is None:
            continue
        r = g + J.T @ v
        on_rows = np.where(v == 0, 0, np.where(v < 0, prices[0, :m], prices[1, :m])) * v
        shares = 1 - 1 / (1 + np.where(r > 0, prices[0, m:], prices[1, m:]) ** 2)
        if (error := float(on_rows @ on_rows + shares @ r**2)) < best:
            best, best_v = error, v
        if best < GOOD_ENOUGH**2:
            break
    return best_v


def _nnls(
    J: Any, g: Array, item: Array, sign: Array, price: Array, units: Any = 1.0
) -> Array | None:
    """Nonnegative least squares for the weights of the allowed signs, if the system is small."""
    (m, n), priced = J.shape, np.flatnonzero(price > 1e-14)
    if (n + len(priced)) * len(item) > DENSE_ENTRIES:
        return None
    normals = sp.csr_array(sp.vstack([J, sp.identity(n)]))[item].toarray() * units
    costs = np.zeros((len(priced), len(item)))
    costs[np.arange(len(priced)), priced] = price[priced]
    system = np.vstack([normals.T * sign, costs])
    lengths = np.linalg.norm(system, axis=0) + 1e-300
    try:
        weights = nnls(system / lengths, np.r_[-g * units, 0 * priced], maxiter=30 * len(item))[0]
    except (RuntimeError, np.linalg.LinAlgError):
        return None
    return np.bincount(item, sign * weights / lengths, m + n)[:m]


def _balanced_nnls(J: Any, g: Array, item: Array, sign: Array, price: Array) -> Array | None:
    """The same with columns of J of like size, which badly scaled variables need."""
    sizes = abs(J).T @ np.ones(J.shape[0])
    return _nnls(J, g, item, sign, price, 1 / np.where(sizes > 0, sizes, 1.0))


def _interior_point(J: Any, g: Array, item: Array, sign: Array, price: Array) -> Array:
    """Follow the central path for the weights w >= 0, one for each allowed sign."""
    m, n = J.shape
    w, z = np.ones(len(item)), np.ones(len(item))
    rows = np.unique(item[item < m])  # those that can take a multiplier
    solve = _normal_equations(sp.csr_array(J[rows]))
    best, best_v, since = np.inf, np.zeros(m), 0
    for _ in range(STEPS):
        forces = np.bincount(item, sign * w, m + n)
        r = g + J.T @ forces[:m] + forces[m:]
        error, since = float(r @ r + np.sum((price * w) ** 2)), since + 1
        if error < best:
            best, best_v, since = error, forces[:m], since * (error > 0.99 * best)
        mu = float(w @ z) / len(w)
        if error < 1e-24 or mu * len(w) < 1e-4 * error or since > 12:
            break
        stiffness = price**2 + z / w + 1e-14
        push = (0.1 * mu / w - price**2 * w - sign * np.r_[J @ r, r][item]) / stiffness
        give, drift = np.bincount(item, 1 / stiffness, m + n), np.bincount(item, sign * push, m + n)
        # Eliminating the bounds leaves a system in those rows.
        share, dv = 1 / (1 + give[m:]), np.zeros(m)
        right = drift[rows] / give[rows] - (J @ (share * drift[m:]))[rows]
        dv[rows] = solve(share, 1 / give[rows], right)
        dr = share * (J.T @ dv + drift[m:])
        # Share each row's or bound's change among its weights, exactly.
        change = np.r_[dv, dr - J.T @ dv]
        dw = push + sign * (change - drift)[item] / (stiffness * give[item])
        dz = 0.1 * mu / w - z - z / w * dw
        t = 0.99 / max(0.99, (-dw / w).max(), (-dz / z).max())
        w, z = w + t * dw, z + t * dz
    return best_v


def _factor(M: Any, ordering: str) -> Any:
    """SuperLU's factors of a symmetric CSC matrix, with its pivots on the diagonal."""
    M.indices, M.indptr = M.indices.astype(np.intc), M.indptr.astype(np.intc)
    return splu(M, ordering, 0.0, relax=1, panel_size=1, options={"SymmetricMode": True})


def _normal_equations(K: Any) -> Callable[[Array, Array, Array], Array]:
    """The solver of (K diag(s) K' + diag(d)) v = b, as a function of s, d and b.

    It eliminates [-1/s K'; K d] in one order: sparse columns, sparse rows, and then the full rows
    and columns, which so fill nothing but a border.
    """
    m, n = K.shape
    full_row = np.diff(K.indptr) > FULL * n**0.5
    full_column = np.bincount(K.indices, minlength=n) > FULL * m**0.5
    sparse = (K[~full_row][:, ~full_column] != 0).astype(float)
    gram = sp.csc_matrix(sparse @ sparse.T + sp.identity(sparse.shape[0]))
    rank = np.r_[np.where(full_column, m + 1, -1), np.full(m, m)]
    rank[n:][~full_row] = _factor(gram, "MMD_AT_PLUS_A").perm_c if gram.nnz else 0
    order = np.argsort(rank, kind="stable")
    whole = sp.bmat([[sp.identity(n), K.T], [K, sp.identity(m)]], "csr")
    M = sp.csc_matrix(whole[order][:, order]).sorted_indices()
    diagonal = np.flatnonzero(M.indices == np.repeat(np.arange(n + m), np.diff(M.indptr)))
    squares = K.multiply(K)

    def solve(s: Array, d: Array, b: Array) -> Array:
        M.data[diagonal] = np.r_[-1 / s, d + 1e-14 * (squares @ s)][order]
        solution = np.empty(n + m)
        solution[order] = _factor(M, "NATURAL").solve(np.r_[np.zeros(n), b][order])
        return solution[n:]

    return solve
