"""Terms on a matrix that is flattened in C order."""

import numpy as np

from .._checks import integer, number
from .._core.arrays import Array
from .._core.polyhedron import project_on_simplex
from ._term import SLACK, Term


class Spectraplex(Term):
    """The indicator of the symmetric positive semidefinite n x n matrices of trace 1."""

    def __init__(self, n: int) -> None:
        self.n = integer(n, "n", at_least=1)

    def _check_size(self, n: int) -> None:
        if n != self.n**2:
            raise ValueError(f"`prox`: {self!r} needs {self.n**2} variables, but x has {n}")

    def _contains(self, x: Array) -> bool:
        Z = x.reshape(self.n, self.n)
        if not max(abs(Z - Z.T).max(), abs(np.trace(Z) - 1)) <= SLACK:
            return False
        return bool(np.linalg.eigvalsh(Z)[0] >= -SLACK)

    def _prox(self, x: Array, step: float) -> Array:
        Z = x.reshape(self.n, self.n)
        values, vectors = np.linalg.eigh((Z + Z.T) / 2)
        values = project_on_simplex(values, 1.0)
        root = vectors[:, values > 0] * np.sqrt(values[values > 0])
        return np.asarray(root @ root.T).ravel()

    def _normals(self, n: int) -> tuple[Array, ...]:
        return (np.arange(0, n, self.n + 1),)


class NuclearBall(Term):
    """The indicator of the matrices of a shape whose singular values sum to at most `radius`."""

    def __init__(self, shape: tuple[int, int], radius: float = 1.0) -> None:
        if np.shape(shape) != (2,):
            raise ValueError(f"`shape` must be a pair (rows, columns), got {shape!r}")
        self.shape = integer(shape[0], "shape", at_least=1), integer(shape[1], "shape", at_least=1)
        self.radius = number(radius, "radius", at_least=0)

    def _check_size(self, n: int) -> None:
        if n != (needed := self.shape[0] * self.shape[1]):
            raise ValueError(f"`prox`: {self!r} needs {needed} variables, but x has {n}")

    def _contains(self, x: Array) -> bool:
        values = np.linalg.svd(x.reshape(self.shape), compute_uv=False)
        return bool(values.sum() <= self.radius * (1 + SLACK))

    def _prox(self, x: Array, step: float) -> Array:
        left, values, right = np.linalg.svd(x.reshape(self.shape), full_matrices=False)
        if values.sum() <= self.radius:
            return x.copy()
        return np.asarray((left * project_on_simplex(values, self.radius)) @ right).ravel()
