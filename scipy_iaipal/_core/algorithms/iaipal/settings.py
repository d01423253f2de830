"""The paper's parameters."""

import math
from dataclasses import dataclass

Curvature = tuple[float, float]  # (m_f, L_f): the Hessian of f has its eigenvalues in [-m_f, L_f]


@dataclass(frozen=True, slots=True)
class Settings:
    """None stands for the value in section 4."""

    variant: str = "auto"  # "ipl-a1" and "ipl-a2" use adaptive ACG, and the second alpha = 1/c
    curvature: Curvature | None = None  # None to estimate it
    sigma: float = math.sqrt(0.5)  # cap on the relative error of a subproblem
    nu: float | None = None  # that error is also at most nu / sqrt(lam L_c + 1)
    tau: float = 2.0  # growth of the penalty
    alpha: float | None = None  # the multiplier is updated every ceil(alpha c) iterations
    penalty: float | None = None  # c1
    restart: str = "warm"  # S-IAIPAL restarts from its last iterate, or from z0 if "cold"
    fixed_penalty: bool = False  # whether to stop when the first penalty is declared small
