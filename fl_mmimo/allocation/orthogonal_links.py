"""The links of FDMA and TDMA at given powers, shares and orders."""

import numpy as np

from fl_mmimo.allocation.designs import Orthogonal
from fl_mmimo.common import checks
from fl_mmimo.common.errors import AuditError
from fl_mmimo.physics.energy import Link
from fl_mmimo.physics.problem import Floats, Ints, Problem, client_arrays


def broadcast(power_w: float, duration_s: float, clients: int) -> Link:
    """A broadcast as a downlink, on which each client is charged an equal part of the power."""
    each = np.ones((1, clients))
    return Link(each * power_w / clients, each * duration_s, each > 0)


def in_turn(power_w: Floats, duration_s: Floats, order: Ints) -> Link:
    """A link with a slot for each client, in this order."""
    active = order[:, None] == np.arange(order.size)
    return Link(power_w * active, duration_s * active, active)


def link_at(
    problem: Problem, design: Orthogonal, name: str, power_w: Floats, split: Floats | Ints
) -> Link:
    """A link on which each client is served until its bits are through.

    `split` is the clients' order under TDMA, and their shares of the band under FDMA. A broadcast
    has neither, and the sum of the powers.
    """
    links = design.lone_links(problem, np.array(problem.gain_db))[name == "uplink"]
    bits = getattr(client_arrays(problem), f"{name}_bits")
    if name == "downlink" and design.broadcasts(problem):
        rate_bps = links.rate_bps(power_w.sum()).min()
        duration_s = _time_s(name, bits.max(keepdims=True), np.array([rate_bps]))
        return broadcast(power_w.sum(), duration_s.item(), bits.size)
    if design.has_orders:
        return in_turn(power_w, _time_s(name, bits, links.rate_bps(power_w)), split.astype(int))
    density_w = power_w / np.where(split > 0, split, np.inf)
    duration_s = _time_s(name, bits, split * links.rate_bps(density_w))
    return Link(
        power_w[None], duration_s[None], np.ones((1, bits.size), bool), np.array([split], float)
    )


def _time_s(name: str, bits: Floats, rate_bps: Floats) -> Floats:
    if (client := checks.first((bits > 0) & ~(rate_bps > 0))) is not None:
        raise AuditError(f"Client {client} has no {name} power or band for its bits.")
    return bits / np.where(bits > 0, rate_bps, 1)
