"""Sparse Gaussian elimination on the graph's own pattern, in the order of its nodes. A tree fills nothing."""

import numpy as np

from iesenv.physics.jit import Record, kernel, shared
from iesenv.physics.records import Work

Triple = tuple[float, float, float]


@kernel
def solve_laplacian(nodes: np.ndarray, entries: np.ndarray, first: int, last: int) -> None:
    """Solve ground_k x_k + sum_i weight_ki (x_k - x_i) = change_k, and leave x in `change`.

    Each elimination is a star-mesh transform. It only adds positive numbers, so weights that differ by many
    orders of magnitude lose no digits. A node without weights gets 0.
    """
    for k in range(first, last):
        node = nodes[k]
        total = node.ground
        for a in range(node.first_entry, node.last_entry):
            total += entries[a].weight
        node.pivot = 1 / total if total > 0 else 0.0
        for a in range(node.first_entry, node.last_entry):
            other, share = nodes[entries[a].node], entries[a].weight * node.pivot
            other.ground += share * node.ground
            other.change += share * node.change
            place = other.first_entry + 0
            for b in range(a + 1, node.last_entry):
                while entries[place].node != entries[b].node:
                    place += 1
                entries[place].weight += share * entries[b].weight
    for k in range(last - 1, first - 1, -1):
        node = nodes[k]
        for a in range(node.first_entry, node.last_entry):
            node.change += entries[a].weight * nodes[entries[a].node].change
        node.change *= node.pivot


@kernel
def solve_directed_laplacian(nodes: np.ndarray, entries: np.ndarray, beside: np.ndarray, first: int, last: int) -> None:
    """The same for ground_k x_k + sum_i (weight_ik x_k - weight_ki x_i) = change_k.

    Each weight is the `xx` of the block in its row and column, among those `beside` the diagonal.
    """
    for k in range(first, last):
        node = nodes[k]
        total = node.ground
        for a in range(node.first_entry, node.last_entry):
            total += beside[2 * a].xx
        node.pivot = 1 / total if total > 0 else 0.0
        for a in range(node.first_entry, node.last_entry):
            other = nodes[entries[a].node]
            below, above = beside[2 * a].xx * node.pivot, beside[2 * a + 1].xx * node.pivot
            other.ground += above * node.ground
            other.change += below * node.change
            place = other.first_entry + 0
            for b in range(a + 1, node.last_entry):
                while entries[place].node != entries[b].node:
                    place += 1
                beside[2 * place].xx += above * beside[2 * b].xx
                beside[2 * place + 1].xx += below * beside[2 * b + 1].xx
    for k in range(last - 1, first - 1, -1):
        node = nodes[k]
        for a in range(node.first_entry, node.last_entry):
            node.change += beside[2 * a + 1].xx * nodes[entries[a].node].change
        node.change *= node.pivot


@kernel
def clear_blocks(work: Work, net: Record, first: int) -> None:
    """Start a system over the region's nodes from `first` on.

    Those outside the network keep a row of the identity.
    """
    for k in range(first, net.last_node):
        node, block, vector = work.nodes[k], work.blocks[k], work.vector[k]
        _fill(block, 0.0 if node.network == net.number else 1.0)
        vector.x = vector.y = vector.z = 0.0
        for place in range(2 * node.first_entry, 2 * node.last_entry):
            _fill(work.blocks[len(work.nodes) + place], 0.0)


@kernel
def block_at(node_count: int, edge: Record, row: int, column: int) -> int:
    """Where the block that joins the two ends of an edge is kept."""
    return node_count + 2 * edge.entry + (row < column)


@kernel
def add_complex(block: Record, factor: complex) -> None:
    """Multiplication by a complex number, as a matrix on the real and imaginary parts."""
    block.xx += factor.real
    block.xy -= factor.imag
    block.yx += factor.imag
    block.yy += factor.real


@shared
def solve_blocks(
    nodes: np.ndarray, entries: np.ndarray, blocks: np.ndarray, vector: np.ndarray, first: int, last: int
) -> bool:
    """Solve a system of 3 by 3 blocks, and leave the solution in `vector`.

    Returns whether its determinant is positive.
    """
    diagonal, beside, positive = blocks, blocks[len(nodes) :], True
    for k in range(first, last):
        node = nodes[k]
        positive ^= _invert(diagonal[k]) < 0
        for a in range(node.first_entry, node.last_entry):
            i, below = entries[a].node, beside[2 * a]
            _multiply(below, diagonal[k])
            _subtract_applied(vector[i], below, vector[k])
            _subtract_product(diagonal[i], below, beside[2 * a + 1])
        for a in range(node.first_entry, node.last_entry - 1):
            place = nodes[entries[a].node].first_entry + 0
            for b in range(a + 1, node.last_entry):
                while entries[place].node != entries[b].node:
                    place += 1
                _subtract_product(beside[2 * place], beside[2 * b], beside[2 * a + 1])
                _subtract_product(beside[2 * place + 1], beside[2 * a], beside[2 * b + 1])
    for k in range(last - 1, first - 1, -1):
        v = vector[k]
        for a in range(nodes[k].first_entry, nodes[k].last_entry):
            _subtract_applied(v, beside[2 * a + 1], vector[entries[a].node])
        v.x, v.y, v.z = _applied(diagonal[k], v)
    return positive


@kernel
def _fill(m: Record, diagonal: float) -> None:
    m.xy = m.xz = m.yx = m.yz = m.zx = m.zy = 0.0
    m.xx = m.yy = m.zz = diagonal


@kernel
def _invert(m: Record) -> float:
    """Returns the determinant of the inverse."""
    xx, xy, xz = m.yy * m.zz - m.yz * m.zy, m.xz * m.zy - m.xy * m.zz, m.xy * m.yz - m.xz * m.yy
    yx, yy, yz = m.yz * m.zx - m.yx * m.zz, m.xx * m.zz - m.xz * m.zx, m.xz * m.yx - m.xx * m.yz
    zx, zy, zz = m.yx * m.zy - m.yy * m.zx, m.xy * m.zx - m.xx * m.zy, m.xx * m.yy - m.xy * m.yx
    scale = 1 / (m.xx * xx + m.xy * yx + m.xz * zx)
    m.xx, m.xy, m.xz = xx * scale, xy * scale, xz * scale
    m.yx, m.yy, m.yz = yx * scale, yy * scale, yz * scale
    m.zx, m.zy, m.zz = zx * scale, zy * scale, zz * scale
    return scale


@kernel
def _row_times(x: float, y: float, z: float, m: Record) -> Triple:
    return x * m.xx + y * m.yx + z * m.zx, x * m.xy + y * m.yy + z * m.zy, x * m.xz + y * m.yz + z * m.zz


@kernel
def _product(a: Record, b: Record) -> tuple[Triple, Triple, Triple]:
    return _row_times(a.xx, a.xy, a.xz, b), _row_times(a.yx, a.yy, a.yz, b), _row_times(a.zx, a.zy, a.zz, b)


@kernel
def _multiply(a: Record, b: Record) -> None:
    (a.xx, a.xy, a.xz), (a.yx, a.yy, a.yz), (a.zx, a.zy, a.zz) = _product(a, b)


@kernel
def _subtract_product(m: Record, a: Record, b: Record) -> None:
    (xx, xy, xz), (yx, yy, yz), (zx, zy, zz) = _product(a, b)
    m.xx, m.xy, m.xz = m.xx - xx, m.xy - xy, m.xz - xz
    m.yx, m.yy, m.yz = m.yx - yx, m.yy - yy, m.yz - yz
    m.zx, m.zy, m.zz = m.zx - zx, m.zy - zy, m.zz - zz


@kernel
def _applied(m: Record, v: Record) -> Triple:
    x, y, z = v.x, v.y, v.z
    return m.xx * x + m.xy * y + m.xz * z, m.yx * x + m.yy * y + m.yz * z, m.zx * x + m.zy * y + m.zz * z


@kernel
def _subtract_applied(target: Record, m: Record, v: Record) -> None:
    x, y, z = _applied(m, v)
    target.x, target.y, target.z = target.x - x, target.y - y, target.z - z
