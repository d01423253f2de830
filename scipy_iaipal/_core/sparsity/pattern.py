"""Finds which outputs of a function depend on which variables, by moving groups of variables.

An output that does not depend on the variables that moved comes back unchanged. Blocks of
variables are halved again and again, and blocks that share no output are moved together. So rows
of k entries take about 2 k log2(n) calls, and memory in proportion to the entries.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..model.arrays import Array
from ..model.matrix import ArrayFunction, ones_at
from .colouring import colour_columns, colour_groups, colour_symmetric

# Takes a mask of the n variables to move, and returns a mask of the m outputs that then change.
Changed = ArrayFunction

FULL = 0.25  # a column or a matrix with this share of its entries is not sparse
ENOUGH_BLOCKS = 128  # from here on, the blocks' pattern is a fair sample of the entries'
LONG = 40  # a row of a symmetric pattern with more entries is read from its column
GOLDEN = 0.618  # this share of the way along, and its cube, are the columns that are tried first


def find_pattern(changed: Changed, m: int, movable: Array) -> Any:
    """The m x n pattern as a CSR array, or None if it is dense, which mostly takes two calls.

    `movable` is the mask of the variables that are not fixed.
    """
    found = _bisect(changed, m, movable, longest_row=len(movable), full_column=FULL * m)
    return found and found[0]


def find_symmetric_pattern(changed: Changed, movable: Array) -> Any:
    """The same for a symmetric n x n pattern. A tridiagonal one is sparse for any n above 3."""
    n = len(movable)
    found = _bisect(changed, n, movable, longest_row=LONG, full_column=FULL * n + 2)
    if found is None or np.count_nonzero(found[1]) > LONG:
        return None
    pattern, long = found
    return pattern + pattern.T + full_pattern(long)


def full_pattern(mask: Array) -> Any:
    """The n x n pattern with an entry for every pair of the variables in a mask."""
    column = sp.csr_array(mask[:, None], dtype=float)
    return column @ column.T


def _bisect(
    changed: Changed, m: int, movable: Array, longest_row: int, full_column: float
) -> tuple[Any, Array] | None:
    """The pattern without its rows of over `longest_row` entries, and the mask of those rows.

    None if a typical column has more than `full_column` entries.
    """
    n = len(movable)
    variables = np.flatnonzero(movable)
    count = len(variables)
    samples = (np.arange(n) == variables[int(GOLDEN**k * count)] for k in (1, 3))
    if not count or all(changed(one).sum() > full_column for one in samples):
        return None
    # An entry (row, block) stands for the variables whose place, over `width`, is that block.
    place = np.cumsum(movable) - 1
    width = 1 << (count - 1).bit_length()
    row = np.flatnonzero(changed(movable))
    block = np.zeros(len(row), int)
    long = np.zeros(m, bool)
    while width > 1 and len(row):
        width //= 2
        blocks = -(-count // width)
        # The two halves of each old block get two colours, side by side.
        old = colour_columns(ones_at(row, block, (m, blocks)))[:, None]
        colours = np.where(old < 0, -1, 2 * old + [0, 1]).ravel()
        row = np.repeat(row, 2)
        block = (2 * block[:, None] + [0, 1]).ravel()
        row = row[block < blocks]
        block = block[block < blocks]
        of_variables = np.where(movable, colours[place // width], -1)
        kept = _confirmed(changed, row, colours[block], of_variables)
        if blocks >= min(ENOUGH_BLOCKS, count) and kept.sum() > full_column * blocks:
            return None
        long |= np.bincount(row, kept, m) > longest_row
        kept &= ~long[row]
        row = row[kept]
        block = block[kept]
    return ones_at(row, variables[block], (m, n)), long


def thin_pattern(changed: Changed, candidates: Any) -> Any:
    """The entries that are truly there, out of a symmetric pattern that holds them all."""
    colours, row, column = colour_symmetric(sp.csr_array(candidates))
    kept = _confirmed(changed, row, colours[column], colours)
    return ones_at(row[kept], column[kept], candidates.shape)


def _confirmed(changed: Changed, row: Array, entry_colours: Array, colours: Array) -> Array:
    """The mask of the entries whose row changes when the variables of their colour move."""
    kept = np.zeros(len(row), bool)
    for colour, entries in enumerate(colour_groups(entry_colours)):
        if len(entries):
            kept[entries] = changed(colours == colour)[row[entries]]
    return kept
