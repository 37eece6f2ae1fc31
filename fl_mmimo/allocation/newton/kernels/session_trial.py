"""Trial points of the session-based design.

Rates and lengths move together, so the delivered data drifts at second order, and so does the
headroom. Each trial point is bent back onto the constraints before it is judged.
"""

import math

from fl_mmimo.allocation.newton.kernels.barrier import KEPT_SLACK, next_dual
from fl_mmimo.allocation.newton.kernels.session_terms import Seat, Session, Share, evaluate_session
from fl_mmimo.allocation.newton.kernels.solver_inputs import Frame
from fl_mmimo.common.jit import kernel
from fl_mmimo.common.structs import Structs
from fl_mmimo.physics.problem import Floats


@kernel
def keep_step(
    r: Frame,
    move_s: Floats,
    sessions: Structs[Session],
    shares: Structs[Share],
    seats: Structs[Seat],
) -> None:
    """Take the latest moves as the step, and fill in each headroom's first-order change."""
    for s in range(r.latency):
        session, load, v = sessions[s], 0.0, 0.0
        session.step_s, seats[s].price_step = move_s[s], seats[s].price_move
        for j in range(session.first, r.count):
            share = shares[s, j]
            share.step, growth = share.move, (1 + share.sinr) * share.move
            share.headroom_change = share.load * growth
            load, v = load + share.headroom_change, v + share.b * growth
        for j in range(session.first, r.count):
            share = shares[s, j]
            share.headroom_change = -v - (share.headroom_change if session.link else load)


@kernel
def longest_step(r: Frame, sessions: Structs[Session], seats: Structs[Seat]) -> float:
    """The longest step after which every client could still be done at the highest rate."""
    step = 1.0
    end_s = change_s = 0.0
    for s in range(r.latency):
        if s == r.count:
            end_s = change_s = 0.0
        end_s, change_s = end_s + sessions[s].kept_s, change_s + sessions[s].step_s
        if change_s < 0 and r.top_rate < math.inf:
            spare_s = end_s - seats[s].nats / r.top_rate
            step = min(step, -(1 - 2 * KEPT_SLACK) * spare_s / change_s)
    return step


@kernel
def advance(
    r: Frame,
    length: float,
    correcting: bool,
    time_s: Floats,
    sessions: Structs[Session],
    shares: Structs[Share],
) -> None:
    """Set the rates this far along the step, or add a correction's moves to them.

    A rate that would turn negative, or pass the highest, stops short, and holds up no other.
    """
    for s in range(r.latency):
        sessions[s].length_s = time_s[s]
        for j in range(sessions[s].first, r.count):
            share = shares[s, j]
            rate = share.rate if correcting else share.kept_rate
            moved = rate + (share.move if correcting else length * share.step)
            highest = r.top_rate * (1 - KEPT_SLACK * share.kept_below_top)
            share.rate = min(max(moved, KEPT_SLACK * rate), rate + 2.0, highest)


@kernel
def find_missing(
    r: Frame, sessions: Structs[Session], shares: Structs[Share], seats: Structs[Seat]
) -> None:
    """The nats that each client still lacks."""
    per_top = 1 / r.top_rate
    for seat in range(r.latency):
        moved, pliable, j = 0.0, 0.0, sessions[seat].first
        for s in range(seat - j, seat + 1):
            nats = sessions[s].length_s * shares[s, j].rate
            moved, pliable = moved + nats, pliable + nats * (1 - shares[s, j].rate * per_top)
        seats[seat].missing, seats[seat].pliable = seats[seat].nats - moved, pliable


@kernel
def deliver_exactly(
    r: Frame, sessions: Structs[Session], shares: Structs[Share], seats: Structs[Seat]
) -> bool:
    """Scale each client's rates to its payload. Returns whether they keep within their limits.

    A rate moves the less, the nearer it is to the highest.
    """
    inside, per_top = True, 1 / r.top_rate
    for s in range(r.latency):
        session = sessions[s]
        for j in range(session.first, r.count):
            share, seat = shares[s, j], seats[session.seats + j]
            rate = share.rate * (1 + (1 - share.rate * per_top) * seat.missing / seat.pliable)
            highest = r.top_rate * (1 - 0.1 * KEPT_SLACK * share.kept_below_top)
            if 0 < rate <= highest:
                share.rate = rate
            else:
                inside = False
        evaluate_session(r, s, session, shares, seats)
        for j in range(session.first, r.count):
            inside &= shares[s, j].headroom >= KEPT_SLACK * shares[s, j].kept_headroom
    return inside


@kernel
def retreat(
    r: Frame,
    length: float,
    sessions: Structs[Session],
    shares: Structs[Share],
    seats: Structs[Seat],
) -> None:
    """Lower the rates of each session that has less headroom than the step foresaw.

    Loads are convex in the rates and zero at zero, so lowering the rates along the tangent of
    the load nearly suffices, and the next pass takes the rest.
    """
    for s in range(r.latency):
        session = sessions[s]
        for _ in range(4):
            load = v = cut = 0.0
            for j in range(session.first, r.count):
                share = shares[s, j]
                growth = (1 + share.sinr) * share.rate
                load, v = load + share.load * growth, v + share.b * growth
            for j in range(session.first, r.count):
                share = shares[s, j]
                before = share.kept_headroom
                wanted = min(max(before + length * share.headroom_change, 0.05 * before), before)
                if share.headroom < 0.5 * wanted:
                    own = share.load * (1 + share.sinr) * share.rate
                    cut = max(
                        cut, (wanted - share.headroom) / (v + (own if session.link else load))
                    )
            if cut == 0:
                break
            for j in range(session.first, r.count):
                shares[s, j].rate *= 1 - min(cut, 0.9)
            evaluate_session(r, s, session, shares, seats)


@kernel
def links_cost(r: Frame, sessions: Structs[Session]) -> tuple[float, float]:
    """The links' energy, and the change of their barriers since the step began."""
    energy_j = change = 0.0
    for s in range(r.latency):
        session = sessions[s]
        energy_j += session.length_s * (session.drawn_w + session.served_w)
        logs = session.length_s * session.logs - session.kept_s * session.kept_logs
        change -= session.weight * logs
    return energy_j, change


@kernel
def spread_weight(
    r: Frame, weight: float, sessions: Structs[Session], seats: Structs[Seat]
) -> None:
    """Share the barrier's weight among each link's seconds.

    A session's barrier counts in proportion to its length. The rates of an empty session then
    still answer the prices, which lets it open again and tells the search what it is worth.
    """
    for s in range(r.latency):
        sessions[s].weight = weight / seats[sessions[s].seats + r.count - 1].end_s


@kernel
def accept(
    r: Frame, first: bool, sessions: Structs[Session], shares: Structs[Share], seats: Structs[Seat]
) -> None:
    """Make the trial point the current one, with the full Newton step in every price."""
    for s in range(r.latency):
        session, weight = sessions[s], sessions[s].weight
        session.kept_s, session.kept_logs = session.length_s, session.logs
        seats[s].price += 0.0 if first else seats[s].price_step
        for j in range(session.first, r.count):
            at = shares[s, j]
            if first:
                at.rate_dual, at.headroom_dual = weight / at.rate, weight / at.headroom
                at.top_dual = weight / at.below_top
            else:
                at.rate_dual = next_dual(at.rate_dual, at.kept_rate, at.step, at.rate, weight)
                at.headroom_dual = next_dual(
                    at.headroom_dual, at.kept_headroom, at.headroom_change, at.headroom, weight
                )
                if r.top_rate < math.inf:
                    at.top_dual = next_dual(
                        at.top_dual, at.kept_below_top, -at.step / r.top_rate, at.below_top, weight
                    )
            at.kept_rate, at.kept_headroom, at.kept_below_top = at.rate, at.headroom, at.below_top
