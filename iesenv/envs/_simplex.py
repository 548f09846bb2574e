"""A dense dual simplex method for the safety layer's tiny programmes, which a call to a solver would outlast.

minimise cost x    subject to    table x = rhs,    0 <= x <= high,    where no cost is negative
"""

from typing import NamedTuple

import numpy as np

from iesenv.physics.jit import shared

_FEASIBLE, _LEAST_PIVOT = 1e-10, 1e-9


class Tableau(NamedTuple):
    """`solve` overwrites it. The `basis` must be columns of the identity that cost nothing, and hold the rhs in `x`."""

    table: np.ndarray  # [rows, columns]
    cost: np.ndarray
    high: np.ndarray
    x: np.ndarray  # 0 outside the basis
    basis: np.ndarray  # the column of each row


def make_tableau(rows: int, columns: int) -> Tableau:
    cost, high, x = np.zeros((3, columns))
    return Tableau(np.zeros((rows, columns)), cost, high, x, np.zeros(rows, np.int64))


@shared
def solve(lp: Tableau, rows: int, columns: int) -> None:
    """Of the first rows and columns. The answer is left in `x`."""
    for _ in range(4 * columns):  # Ties could make it cycle.
        row, beyond = -1, 0.0
        for i in range(rows):
            value = lp.x[lp.basis[i]]
            excess = value - min(max(value, 0.0), lp.high[lp.basis[i]])
            if abs(excess) > max(abs(beyond), _FEASIBLE):
                row, beyond = i, excess
        if row < 0:
            return
        leaving, entering, least = lp.basis[row], -1, np.inf
        for j in range(columns):
            helps = lp.table[row, j] * np.sign(beyond) * (-1.0 if lp.x[j] > 0 else 1.0)
            if j != leaving and lp.high[j] > 0 and helps > _LEAST_PIVOT and abs(lp.cost[j]) < least * helps:
                entering, least = j, abs(lp.cost[j]) / helps
        if entering < 0:
            return
        pivot, price = lp.table[row, entering], lp.cost[entering]
        for i in range(rows):
            lp.x[lp.basis[i]] -= lp.table[i, entering] * beyond / pivot
        lp.x[entering] += beyond / pivot
        lp.x[leaving], lp.basis[row] = lp.high[leaving] if beyond > 0 else 0.0, entering
        for j in range(columns):
            lp.table[row, j] /= pivot
            lp.cost[j] -= price * lp.table[row, j]
        for i in range(rows):
            factor = lp.table[i, entering]
            if i != row and factor != 0:
                for j in range(columns):
                    lp.table[i, j] -= factor * lp.table[row, j]
