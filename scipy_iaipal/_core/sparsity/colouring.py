"""Groups the columns of a sparse matrix so that one difference gives a whole group."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..model.arrays import Array, major_indices
from ..model.matrix import ones_at


def colour_columns(pattern: Any) -> Array:
    """A colour for each column, such that no row has entries in two columns of one colour.

    Colours count from 0, and an empty column gets -1. Each column takes the first colour that none
    of its rows has met; the longest go first.
    """
    columns = sp.csc_array(pattern)
    lengths = np.diff(columns.indptr)
    if np.bincount(columns.indices).max(initial=0) <= 1:
        return np.where(lengths > 0, 0, -1)
    starts = columns.indptr.tolist()
    rows = columns.indices.tolist()
    met = [0] * columns.shape[0]  # sets of colours, as bits
    colours = [-1] * len(lengths)
    long = lengths > 2 * np.median(lengths)
    order = np.argsort(np.where(long, -lengths, 0), kind="stable")
    for j in order[lengths[order] > 0].tolist():
        own = rows[starts[j] : starts[j + 1]]
        taken = 0
        for i in own:
            taken |= met[i]
        free = ~taken & (taken + 1)
        for i in own:
            met[i] |= free
        colours[j] = free.bit_length() - 1
    return np.array(colours, int)


def colour_symmetric(pattern: Any) -> tuple[Array, Array, Array]:
    """Colours for a symmetric CSR pattern, in which a few long rows are known by symmetry.

    Returns
    -------
    colours, row, column
        The colours; and for each entry, the place of itself or its mirror image at which no other
        column of the same colour has an entry.
    """
    counts = np.diff(pattern.indptr)
    row = major_indices(pattern)
    column = pattern.indices
    # Each long row takes a colour of its own. The others need one for each entry of their longest.
    by_length = np.argsort(-counts, kind="stable")
    long = np.zeros(len(counts), bool)
    long[by_length[: np.argmin(np.arange(len(counts)) + counts[by_length])]] = True
    short = ~(long[row] | long[column])
    colours = colour_columns(ones_at(row[short], column[short], pattern.shape))
    colours[long] = colours.max(initial=-1) + 1 + np.arange(long.sum())
    mirrored = long[row] & ~long[column]
    return colours, np.where(mirrored, column, row), np.where(mirrored, row, column)


def colour_groups(colours: Array) -> list[Array]:
    """The columns of each colour."""
    order = np.argsort(colours, kind="stable")
    ends = np.searchsorted(colours[order], np.arange(colours.max(initial=-1) + 1))
    return np.split(order, ends)[1:]
