"""Which junction and pipe of a heat network's return side belongs to which of its supply side."""

import math
from collections import defaultdict, deque
from collections.abc import Sequence

from iesenv.convert._draft import Draft
from iesenv.convert._pandapipes.pipes import Conduit

Links = dict[int, list[tuple[Conduit, int]]]
_MOST_RATIO = 1.5  # between the lengths or the bores of a pair. Beyond it, they are hardly two pipes of one trench.


def mirror(
    conduits: Sequence[Conduit], seeds: Sequence[tuple[int, int]]
) -> tuple[dict[int, int], list[tuple[Conduit, Conduit]]]:
    """Pairs of (supply, return) junctions and of conduits, grown outwards from the pairs in `seeds`.

    What has no counterpart is in no pair.
    """
    links: Links = defaultdict(list)
    for conduit in conduits:
        for near, far in (conduit.ends, conduit.ends[::-1]):
            links[near].append((conduit, far))
    colour = _colours(links, seeds)
    partner = dict(seeds)
    taken = {*partner, *partner.values()}
    pairs, used, queue = [], set(), deque(partner)
    while queue:
        node = queue.popleft()
        for conduit, far in links[node]:
            fits = [
                (other, end)
                for other, end in links[partner[node]]
                if id(other) not in used
                and other is not conduit
                and (partner[far] == end if far in partner else end != far and not {far, end} & taken)
            ]
            if id(conduit) in used or not fits:
                continue
            other, end = min(fits, key=lambda fit: (colour[fit[1]] != colour[far], _difference(conduit, fit[0])))
            used |= {id(conduit), id(other)}
            pairs.append((conduit, other))
            if far not in partner:
                partner[far] = end
                taken |= {far, end}
                queue.append(far)
    return partner, pairs


def _colours(links: Links, seeds: Sequence[tuple[int, int]]) -> dict[int, int]:
    """A number that is equal for junctions from which the network looks the same (colour refinement)."""
    colour = dict.fromkeys(links, 0) | {node: at for at, pair in enumerate(dict(seeds).items(), 1) for node in pair}
    while True:
        palette: dict[tuple[int, ...], int] = {}
        finer = {
            node: palette.setdefault((own, *sorted(colour[far] for _, far in links[node])), len(palette))
            for node, own in colour.items()
        }
        if len(palette) == len(set(colour.values())):
            return colour
        colour = finer


def _difference(one: Conduit, other: Conduit) -> float:
    gaps = (abs(value - other.data[name]) / (abs(value) + 1e-9) for name, value in one.data.items())
    return sum(gaps) + (one.in_service != other.in_service)


def add_pair(draft: Draft, out: Conduit, back: Conduit, return_warmth: float) -> None:
    """Two like pipes, which together lose the pressure and the heat that these two do.

    `return_warmth` is how far the return side lies above the ground's temperature, as a share of the supply side's.
    """
    both = {name: (value, back.data[name]) for name, value in out.data.items()}
    if unlike := [name for name in ("length_m", "diameter_mm") if max(both[name]) > _MOST_RATIO * min(both[name])]:
        reason = f"differs from its return {back.row.table} {back.row.index} in {', '.join(unlike)}, by more than half."
        draft.refuse(out.row.table, [out.row.index], reason)
    data = out.data
    if not all(math.isclose(*pair, rel_tol=1e-9) for pair in both.values()):
        data = _equivalent(out.data, back.data, return_warmth)
        message = "differs from its counterpart on the return side. Both became a mean that loses as much."
        draft.note(message, out.row.table, out.row.index)
    if out.in_service != back.in_service:
        draft.note("is shut on one side, and now on both.", out.row.table, out.row.index)
    note, in_service = f"return {back.row.table} {back.row.index}", out.in_service and back.in_service
    draft.branch("heat_pipes", out.id, out.ends, in_service, label=out.row.label, note=note, **data)


def _equivalent(out: dict[str, float], back: dict[str, float], return_warmth: float) -> dict[str, float]:
    """Friction goes with L / d^5, fittings with zeta / d^4, and the loss of heat with U L."""
    length = (out["length_m"] + back["length_m"]) / 2
    share = out["length_m"] / (2 * length) if length > 0 else 0.5
    bore = (share / out["diameter_mm"] ** 5 + (1 - share) / back["diameter_mm"] ** 5) ** -0.2
    loss = share * out["u_w_per_m_k"] + (1 - share) * back["u_w_per_m_k"] * return_warmth
    fittings = sum(each["loss_coefficient"] * (bore / each["diameter_mm"]) ** 4 for each in (out, back))
    return {
        "length_m": length,
        "diameter_mm": bore,
        "roughness_mm": share * out["roughness_mm"] + (1 - share) * back["roughness_mm"],
        "loss_coefficient": fittings / 2,
        "u_w_per_m_k": 2 * loss / (1 + return_warmth),
    }
