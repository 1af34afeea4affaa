"""What waits outside a side whose flow the box cannot always take.

A *queue table* (K, 6) has a row for each stretch of time in which something waits: since, until, and the
amount as a cubic in (t − since) / (until − since), by rising powers. All is in the law's units.
"""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
import torch
from numpy.polynomial import Legendre
from torch import Tensor

from lsnn_lightning.equations.faces import just_inside
from lsnn_lightning.equations.godunov import Godunov
from lsnn_lightning.equations.law import Law
from lsnn_lightning.equations.sides import Flow, Side
from lsnn_lightning.functions.search import doubles, evenly, scatter

PARTS = 1024  # of a span of time, beside the times at which a function jumps, bends or peaks
HALVINGS = 40  # of such a part, at most, until the integral over it is settled
ROUNDING = 1e-15  # of all that is offered: what the integral over one part may miss
NOTHING = 1e-10  # of the same: what a march's sums of many steps leave over where nothing waits
INSET = 1e-9  # of a part: so far within its ends, a flow that jumps there has its own value
JAMMED = 1e-4  # of a flux's top: between states 0.3% apart, one that falls to this share touches zero
JAM_STATES, JAM_POINTS = 10 ** evenly(-3, 3, 4097), 64  # above the data, and points of a side


def flow_sides(law: Law) -> list[Side]:
    """Those of a line, from lower to upper."""
    return [side for side in law.sides[0] if isinstance(side, Flow)] if law.dim == 1 else []


def has_queue(law: Law, side: Side) -> bool:
    """Whether its flow may have to wait. Diffusion takes in any flow, and a system is made to."""
    return len(law.fields) == 1 and side.feeds(law.fields[0]) and not law.has_diffusion


@lru_cache(4)  # each round of a training asks again
@torch.no_grad()
def jam_state(law: Law, side: Side) -> float:
    """The densest state that a queue stands for, which is infinite as a rule.

    But a formula such as u (1 − u)² rises again past the jam at which nothing flows, and takes nothing there.
    """
    z = torch.stack(scatter(_face(law, side), JAM_POINTS if law.flux_varies else 1), 1)
    zero, (low, high) = law.scaling.value_to_unit(doubles([0])).item(), law.scalar.bounds
    low, top = min(zero, low), law.scalar.expected_states(side.axis)[1]
    u = torch.cat([evenly(low, high, PARTS), high + (top - low) * JAM_STATES])
    flux = law.flux(u[:, None].expand(-1, len(z)), side.axis, just_inside(law, side.axis, z))
    inward = (-side.outward * (flux - law.scalar.zero_flux(side.axis))).nan_to_num(0, 0, 0)
    most = inward.cummax(0).values
    jammed = ((most > 0) & (inward <= JAMMED * most) & (u[:, None] >= high)).cummax(0).values
    if not (jammed & (inward > 2 * JAMMED * most)).any():
        return math.inf
    return float(u[jammed.int().argmax(0).max()])


def limits(godunov: Godunov, side: Side, inner: Tensor, jam: float) -> tuple[Tensor, Tensor]:
    """The least and the greatest flux (N,) along the axis that can pass, beside values (N,) just inside.

    Godunov's flux is monotone in the outer state, so the two extreme ones show them.
    """
    first, second = (
        godunov(godunov.side_state(inner, torch.full_like(inner, far), bool(side.end)))
        for far in godunov.states[[0, -1]].clamp(max=jam).tolist()
    )
    return (second, first) if side.end else (first, second)


def offered(law: Law, side: Side, times: Tensor) -> Tensor:
    """∫ q dt from the first of some rising times (N,) to each, by field (N, m).

    Lobatto's rule is halved until it settles. It looks at the ends of each part, where a narrow flow peaks.
    """
    polynomial = Legendre.basis(6)
    nodes = np.concatenate([[-1], polynomial.deriv().roots(), [1]])
    shares, weights = doubles((nodes + 1) / 2).clamp(INSET, 1 - INSET), doubles(polynomial(nodes) ** -2 / 42)

    def rule(a: Tensor, b: Tensor) -> Tensor:
        given = side.given(_points(law, side, a[:, None].lerp(b[:, None], shares).flatten()))
        assert given is not None
        return weights @ given.view(len(a), len(shares), -1) * (b - a)[:, None]

    edges = _parts(law, times)
    a, b, owner = edges[:-1], edges[1:], torch.arange(1, len(edges))
    whole = rule(a, b)
    sums, slack = whole.new_zeros(len(edges), whole.shape[1]), ROUNDING * whole.abs().sum(0)
    sums[1:] = whole
    for _ in range(HALVINGS):
        middle = (a + b) / 2
        a, b, owner = torch.cat([a, middle]), torch.cat([middle, b]), owner.repeat(2)
        halves = rule(a, b)
        change = halves.view(2, *whole.shape).sum(0) - whole
        sums.index_add_(0, owner[: len(change)], change)
        unsettled = (change.abs() > slack).any(1).repeat(2)
        a, b, owner, whole = a[unsettled], b[unsettled], owner[unsettled], halves[unsettled]
        if not 0 < len(a) <= HALVINGS * len(edges):  # or else the flow is noisy
            break
    return sums.cumsum(0)[torch.searchsorted(edges, times.contiguous())]


def queues_of_march(law: Law, times: Tensor, waiting: Tensor) -> list[Tensor]:
    """The table of each flow side, by what a march had `waiting` (N, 2) at the two ends at its times (N,)."""
    return [_between_steps(law, side, times, waiting[:, side.end]) for side in flow_sides(law)]


def _between_steps(law: Law, side: Side, times: Tensor, waiting: Tensor) -> Tensor:
    """What enters does so steadily during a step, while the flow may change as it likes."""
    if not (has_queue(law, side) and waiting.any()):
        return times.new_empty(0, 6)
    edges, shares = _parts(law, times), evenly(0, 1, 4)
    t = edges[:-1, None].lerp(edges[1:, None], shares).flatten().cummax(0).values.view(-1, 4)
    offers = offered(law, side, t.flatten()).view(t.shape)
    entered = torch.cat([offers[:, 0], offers[-1:, -1]])[torch.searchsorted(edges, times)] - waiting
    amounts = offers - torch.from_numpy(np.interp(t, times, entered))
    waits = waiting.abs() > NOTHING * offers[-1, -1]
    kept = (waits[:-1] | waits[1:])[torch.searchsorted(times, edges[:-1], right=True) - 1]
    cubics = amounts @ torch.vander(shares, increasing=True).inverse().T
    return torch.cat([t[:, [0, -1]], cubics], 1)[kept]


def queue_beside(
    law: Law, side: Side, field: Callable[[Tensor], Tensor], span: tuple[float, float], waiting: float
) -> Tensor:
    """The queue table in a span of time, by a function's values at the side and what is `waiting` at first.

    In each short part of the span, as much enters as those values can take (Lindley's recursion).
    """
    if not has_queue(law, side):
        return doubles([]).view(0, 6)
    edges = _parts(law, doubles(span))
    z, lengths = _points(law, side, (edges[:-1] + edges[1:]) / 2), edges.diff()
    godunov, zero = law.scalar.godunov(0, just_inside(law, 0, z)), law.scalar.zero_flux(0)
    fluxes = torch.stack(limits(godunov, side, field(z).flatten().to(z), jam_state(law, side)))
    takes = (-side.outward * (fluxes - zero) * lengths).sort(0).values
    amounts = [waiting]
    offers = offered(law, side, edges)[:, 0].diff()
    for offer, least, most in zip(offers.tolist(), *takes.tolist(), strict=True):
        amounts.append((wanted := amounts[-1] + offer) - min(max(wanted, least), most))
    found = doubles(amounts)
    table = torch.stack([edges[:-1], edges[1:], found[:-1], found.diff(), 0 * lengths, 0 * lengths], 1)
    return table[table[:, 2:].any(1)]


def waiting_in(table: Tensor, t: Tensor) -> Tensor:
    """What waits at the times t (...), by a queue table."""
    if not len(table):
        return 0 * t
    row = torch.bucketize(t.detach().contiguous(), table[:, 1].contiguous()).clamp(max=len(table) - 1)
    since, until, *cubic = table[row].unbind(-1)
    s, slack = (t - since) / (until - since), ROUNDING * until  # a run's end is rounded in other units
    amount = cubic[0] + s * (cubic[1] + s * (cubic[2] + s * cubic[3]))
    return torch.where((since - slack <= t) & (t <= until + slack), amount, 0)


def _face(law: Law, side: Side) -> list[tuple[float, float]]:
    spans = [(span[side.end],) * 2 if axis == side.axis else span for axis, span in enumerate(law.spans)]
    return [*spans[:-1], *[(0.0, 1.0)] * len(law.ranges), spans[-1]]


def _points(law: Law, side: Side, t: Tensor) -> Tensor:
    return torch.stack([torch.full_like(t, law.spans[0][side.end]), t], 1)


def _parts(law: Law, times: Tensor) -> Tensor:
    """Rising edges from the first of some times to the last, with all of those among them."""
    first, last = times[[0, -1]].tolist()
    inner = torch.cat([law.knots[-1], evenly(first, last, PARTS + 1)[1:-1]])
    return torch.cat([times, inner[(first < inner) & (inner < last)]]).unique()
