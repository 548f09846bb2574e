"""Which nodes each supply reaches through the branches in service, and a spanning forest over them."""

import numpy as np

from iesenv.physics.jit import Record, kernel, shared
from iesenv.physics.records import Work


@shared
def connect(work: Work) -> None:
    """Split the graph into networks.

    Each supply's node roots a tree, and the branches left over are chords.
    """
    for node in work.nodes:
        node.network = -1
    for edge in work.edges:
        edge.network = -1
    if len(work.gas_regulators):
        for regulator in work.gas_regulators:
            regulator.shut = False
        mark_cut_off(work, np.uint32(0), np.uint32(len(work.nodes)))
    filled = 0
    for net in work.networks:
        start = work.supplies[net.number].node
        net.active = work.nodes[start].network < 0
        if not net.active:
            continue
        net.first, net.last_root = filled, filled + 1
        work.order[filled] = start
        _grow_core(work, net)
        # Now that its supplies are known, grow it again from all of them at once.
        for index in work.order[net.first : net.last_core]:
            work.nodes[index].network = -1
            if work.nodes[index].root:
                work.order[filled] = index
                filled += 1
        net.last_root = filled
        _grow_core(work, net)
        _add_dead_ends(work, net)
        _mark_chords(work, net)
        filled = net.last
    whole = filled == len(work.nodes)
    for edge in work.edges:
        whole &= not edge.out
    work.settings[0].whole = whole


@shared
def mark_cut_off(work: Work, first: np.uint32, last: np.uint32) -> None:
    """Mark the core's nodes that no supply reaches. Gas passes a regulator only forwards, and not while it is shut."""
    nodes, waiting, count = work.nodes, work.queue, 0
    for index in range(first, last):
        nodes[index].cut_off = not nodes[index].root
        if nodes[index].root:
            waiting[count], count = index, count + 1
    while count:
        count -= 1
        index = waiting[count]
        for link in work.links[nodes[index].first_link : nodes[index].last_link]:
            edge, regulator = work.edges[link], work.gas_regulators[link]
            other = edge.start + edge.end - index
            barred = regulator.shut or (regulator.set_point > 0 and other == edge.start)
            if edge.core and not edge.out and not barred and nodes[other].cut_off:
                nodes[other].cut_off = False
                waiting[count], count = other, count + 1


@shared
def _grow_core(work: Work, net: Record) -> None:
    """Search breadth first from the roots in `order`."""
    nodes, place = work.nodes, net.first + 0
    for index in work.order[net.first : net.last_root]:
        nodes[index].network, nodes[index].edge = net.number, len(work.edges)
    net.last_core = net.last_root
    while place < net.last_core:
        index = work.order[place]
        nodes[index].place = place
        for link in work.links[nodes[index].first_link : nodes[index].last_link]:
            edge = work.edges[link]
            other = edge.start + edge.end - index
            if edge.core and not edge.out and nodes[other].network < 0 and not nodes[other].cut_off:
                nodes[other].network, nodes[other].parent, nodes[other].edge = net.number, index, link
                work.order[net.last_core] = other
                net.last_core += 1
        place += 1


@kernel
def _add_dead_ends(work: Work, net: Record) -> None:
    net.last = net.last_core
    for index in range(net.first_core - 1, net.first_node - 1, -1):
        node = work.nodes[index]
        if work.nodes[node.parent].network == net.number and not work.edges[node.edge].out:
            node.network, node.place = net.number, net.last
            work.order[net.last] = index
            net.last += 1


@kernel
def _mark_chords(work: Work, net: Record) -> None:
    net.meshed = False
    for index in range(net.first_edge, net.last_edge):
        edge = work.edges[index]
        start, end = work.nodes[edge.start], work.nodes[edge.end]
        if not edge.out and start.network == net.number:
            edge.network = net.number
            edge.chord = start.edge != index and end.edge != index
            net.meshed |= edge.chord
