"""Draws a run's history. It needs matplotlib, which is imported only when asked for."""

from typing import Any

import numpy as np

from .._checks import choice

WORK = {
    "njev": "gradients",
    "ninner": "inner iterations",
    "nit": "iterations",
    "seconds": "seconds",
}


def plot_convergence(result: Any, *, against: str = "njev", ax: Any = None) -> Any:
    """Plot both residuals and the penalty against work.

    Parameters
    ----------
    result
        A result of `iaipal` or of a baseline.
    against
        The measure of work: "njev", "ninner", "nit" or "seconds".
    ax
        The matplotlib axes to draw in; new ones by default.

    Returns
    -------
    matplotlib.axes.Axes
        The axes of the residuals. The penalty has its own scale, on the right.
    """
    choice(against, "`against`", tuple(WORK))
    if not hasattr(result, "history"):
        raise TypeError("`result` must come from `iaipal` or a baseline, which record `history`")
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise ImportError("plot_convergence needs `pip install matplotlib`") from error
        ax = pyplot.subplots(layout="constrained")[1]
    work = result.history[against]
    right = ax.twinx()
    lines = []
    for axes, field, label, style in (
        (ax, "optimality", "optimality", "C0.-"),
        (ax, "constr_violation", "constraint violation", "C1.-"),
        (right, "penalty", "penalty (right scale)", "C7--"),
    ):
        values = np.where(result.history[field] > 0, result.history[field], np.nan)
        if np.isnan(values).all():
            label += ", zero throughout"
        else:
            axes.set_yscale("log")
        lines += axes.plot(work, values, style, label=label)
    ax.set(xlabel=WORK[against], ylabel="residual (2-norm)")
    right.set_ylabel("penalty")
    ax.grid(alpha=0.3)
    ax.legend(
        handles=lines,
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=3,
        frameon=False,
        fontsize="small",
    )
    return ax
