"""What the models for large n share: a diagonal, whose factorisations they build on."""

from abc import abstractmethod

import numpy as np

from ..linalg.dense import Solve
from ..linalg.diagonal import DiagonalSystems, Face
from ..model.arrays import Array
from ..model.matrix import Matrix
from ..model.work import Work


class DiagonalModel:
    """The diagonal `theta`. Subclasses supply the rest of B."""

    def __init__(self, n: int, theta: float, work: Work) -> None:
        self.theta: Array = np.full(n, theta)
        self.work = work
        self._systems: DiagonalSystems | None = None

    def systems(self, J: Matrix) -> DiagonalSystems:
        """The factorisations for J, analysed once."""
        if self._systems is None or self._systems.J is not J:
            self._systems = DiagonalSystems(J, self.work, self._systems)
        return self._systems

    def is_diagonal(self) -> bool:
        """Whether B is known to be `theta`."""
        return False

    @abstractmethod
    def dot(self, s: Array) -> Array:
        """B s."""

    def typical(self) -> float:
        """The mean of the diagonal."""
        return float(self.theta.sum()) / len(self.theta)

    def factor(
        self, J: Matrix, free: Array, rows: Array, dual_reg: Array, extra: Array | None = None
    ) -> Solve:
        """Factor the KKT system on a face, with the diagonal `extra` added to B."""
        theta = self.theta[free] if extra is None else self.theta[free] + extra
        face = self.systems(J).factor(free, rows, theta, dual_reg)
        return face.solve if self.is_diagonal() or not len(free) else self._complete(face)

    @abstractmethod
    def _complete(self, face: Face) -> Solve:
        """The solver for all of B, given the one for its diagonal."""

    def overshot(self) -> None:
        """Take note that a Newton step did worse than the Cauchy step."""

    def export(self) -> Array:
        """What a warm start reuses."""
        return self.theta

    def restore(self, curvature: Array) -> None:
        """Take over an exported model."""
        diagonal = curvature if curvature.ndim == 1 else curvature.diagonal()
        self.theta = np.where(diagonal > 0, diagonal, self.theta)
