"""A user's own allocator as a method: we call it, time its answer, audit it and charge it."""

import traceback
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from fl_mmimo.allocation.audit import audit_schedule
from fl_mmimo.allocation.designs import Design, Orthogonal, design_named, link_times
from fl_mmimo.allocation.orthogonal_links import link_at
from fl_mmimo.allocation.result import Allocation
from fl_mmimo.allocation.schedule import away_s, charged
from fl_mmimo.common import user_code
from fl_mmimo.common.errors import (
    AuditError,
    InfeasibleError,
    InputError,
    SolverError,
    unknown_name,
)
from fl_mmimo.physics import radio
from fl_mmimo.physics.energy import Link
from fl_mmimo.physics.problem import Floats, Ints, Problem, client_arrays
from fl_mmimo.physics.radio import rate_laws

KEYS = ("downlink_power_w", "uplink_power_w", "cpu_hz", "downlink_order", "uplink_order")
_SHARES = ("downlink_band_share", "uplink_band_share")
Answer = Mapping[str, Any]


def link_times_s(problem: Problem, design: str, answer: Answer) -> tuple[Floats, Floats]:
    """Each client's time on the downlink and on the uplink, at these powers and in these orders.

    Each time includes the problem's `access_s`, so what the two leave of the deadline is the time
    to compute. Under "tdma" it includes the others' slots that the client waits for.

    Example:
        >>> from fl_mmimo import Scenario
        >>> powers = {"downlink_power_w": 1.0, "uplink_power_w": 0.1}
        >>> down_s, up_s = link_times_s(Scenario().problem([-98, -107]), "async", powers)
        >>> bool((down_s < up_s).all())
        True

    Args:
        problem: The round.
        design: "sync", "async", "sb", "fdma" or "tdma".
        answer: What an allocator returns, though it needn't have `cpu_hz` yet.

    Returns:
        The seconds on the downlink and those on the uplink, each with an entry per client.

    Raises:
        AuditError: If the answer is malformed, or leaves a client without power.
    """
    chosen = design_named(design)
    if chosen.sums or problem.access_points > 1:
        raise InputError("link_times_s knows neither the design air nor several access points.")
    chosen.check_cohort(problem.num_clients, problem)
    links = links_of(problem, chosen, answer)
    if isinstance(chosen, Orthogonal):
        return away_s(problem, chosen, *links)
    down_s, up_s = problem.access_s + link_times(*links)
    return down_s, up_s


def links_of(problem: Problem, design: Design, answer: Answer) -> tuple[Link, Link]:
    """The two links of an allocator's answer. Each client is served until its bits are through."""
    if not isinstance(answer, Mapping):
        raise AuditError(f"The answer must be a dict with {', '.join(KEYS[:3])}, or None.")
    if unknown := answer.keys() - {*KEYS, *_SHARES}:
        raise AuditError(str(unknown_name("key", unknown.pop(), KEYS + _SHARES)))
    return _link(problem, design, answer, "downlink"), _link(problem, design, answer, "uplink")


def numbers(answer: Answer, key: str, *shapes: tuple[int, ...]) -> Floats:
    """An answer's entry `key`, checked and broadcast to the last of the allowed shapes."""
    if key not in answer:
        raise AuditError(f"The answer lacks {key}.")
    try:
        values = np.asarray(answer[key], dtype=float)
    except (TypeError, ValueError, RuntimeError):
        raise AuditError(f"{key} must hold numbers, not {answer[key]!r:.60}.") from None
    if values.shape not in ((), *shapes):
        wanted = " or ".join(map(str, dict.fromkeys(shapes)))
        raise AuditError(f"{key} has the shape {values.shape}, and must have {wanted}.")
    values = np.broadcast_to(values, shapes[-1])
    if (wrong := np.argwhere(~((values >= 0) & (values < np.inf)))).size:
        raise AuditError(f"Client {wrong[0, -1]}'s {key} must be finite, and not negative.")
    return values


def _apart(problem: Problem, design: Orthogonal, answer: Answer, name: str) -> Link:
    count = problem.num_clients
    power_w = numbers(answer, f"{name}_power_w", (count,))
    if name == "downlink" and design.broadcasts(problem):  # one number is the broadcast's power
        is_whole = np.ndim(answer["downlink_power_w"]) == 0
        return link_at(problem, design, name, power_w / (count if is_whole else 1), np.ones(count))
    if design.has_orders:
        return link_at(problem, design, name, power_w, _order(answer, f"{name}_order", count))
    return link_at(problem, design, name, power_w, numbers(answer, f"{name}_band_share", (count,)))


def _link(problem: Problem, design: Design, answer: Answer, name: str) -> Link:
    if isinstance(design, Orthogonal):
        return _apart(problem, design, answer, name)
    count, sinr = problem.num_clients, getattr(radio, f"{name}_sinr")
    sessions = count if design.has_orders else 1
    # Read from its end, the uplink has the downlink's shape: clients leave it one by one.
    in_time = slice(None, None, -1 if name == "uplink" else 1)
    order = (
        _order(answer, f"{name}_order", count)[in_time] if design.has_orders else np.arange(count)
    )
    active = order.argsort() >= np.arange(sessions)[:, None]
    power_w = numbers(answer, f"{name}_power_w", (count,), (sessions, count))[in_time] * active
    rate_bps = rate_laws(problem)[name == "uplink"].rate_bps(
        sinr(problem, power_w, active.sum(axis=1))
    )
    bits, duration_s = getattr(client_arrays(problem), f"{name}_bits"), np.zeros(active.shape)
    for place, client in enumerate(order):
        last = min(place, sessions - 1)
        left = bits[client] - rate_bps[:, client] @ duration_s[:, client]
        if left > 1e-9 * bits[client]:  # or else it was done before its own last session
            if not rate_bps[last, client] > 0:
                raise AuditError(f"Client {client} has no {name} power for the rest of its bits.")
            sharing = active[last] if design.has_orders else client
            duration_s[last, sharing] = left / rate_bps[last, client]
    return Link(power_w[in_time], duration_s[in_time], active[in_time])


def _order(answer: Answer, key: str, count: int) -> Ints:
    order = numbers(answer, key, (count,))
    if sorted(order) != list(range(count)):
        raise AuditError(f"{key} must list each of the {count} clients once, counted from 0.")
    return order.astype(np.int64)


Allocator = Callable[[Problem, str], Answer | Allocation | None]
METHODS = ("newton", "heuristic", "sca")
MOST_DOUBLINGS, BISECTIONS = 20, 6


class OwnMethod(str):
    """A user's allocator. It is a `str` of its name, so results carry it like a built-in method."""

    digest: str | None
    attempt: Callable[[Problem, Design], Allocation | None]  # audited; None if it declines
    _given: str | Allocator
    _function: Allocator

    def __new__(cls, given: str | Allocator) -> "OwnMethod":
        name, function, digest = user_code.load("allocator", given)
        method = super().__new__(cls, f"own {name}" if name in METHODS else name)
        method._given, method._function, method.digest = given, function, digest
        # A run asks whether a round is feasible and then allocates it. Both must get one answer.
        method.attempt = lru_cache(maxsize=64)(method._attempt)
        return method

    def __reduce__(self) -> tuple[Any, ...]:
        return _loaded_once, (self._given, self.digest)

    def shortest_deadline_s(self, problem: Problem, design: Design, least_s: float) -> float:
        """The shortest deadline that the allocator accepts, to about 1%, from `least_s` up."""

        def accepts(deadline_s: float) -> bool:
            try:
                return self.attempt(replace(problem, deadline_s=deadline_s), design) is not None
            except AuditError:  # nobody asked it for this deadline, so a late answer is no fault
                return False

        doubled = (least_s * 2**times for times in range(1, MOST_DOUBLINGS + 1))
        if (enough_s := next(filter(accepts, doubled), None)) is None:
            raise SolverError(
                f"The allocator {self} gives no sound answer to this round at any deadline."
            )
        for halvings in range(1, BISECTIONS + 1):
            if accepts(trial_s := enough_s / 2 ** (0.5**halvings)):
                enough_s = trial_s
        return float(enough_s)

    def _attempt(self, problem: Problem, design: Design) -> Allocation | None:
        try:
            answer = self._function(problem, design.name)
            if answer is None:
                return None
            allocation = self._charged(problem, design, answer)
            audit_schedule(allocation)
        except InfeasibleError:
            return None
        except AuditError as error:
            raise AuditError(f"The allocator {self} fails the audit. {error}") from None
        except Exception as error:
            frame = traceback.extract_tb(error.__traceback__)[:2][-1]  # the function's own
            where = f" in {frame.filename}, line {frame.lineno}"
            raise SolverError(f"The allocator {self} raised {error!r}{where}.") from error
        return allocation

    def _charged(self, problem: Problem, design: Design, answer: Any) -> Allocation:
        if isinstance(answer, Allocation):
            links, answer = (answer.downlink, answer.uplink), {"cpu_hz": answer.cpu_hz}
        else:
            links = links_of(problem, design, answer)
        cpu_hz = numbers(answer, "cpu_hz", (problem.num_clients,))
        if not cpu_hz.all():
            raise AuditError(f"Client {cpu_hz.argmin()}'s cpu_hz must be above zero.")
        return charged(problem, design, str(self), *links, cpu_hz)


@lru_cache(maxsize=8)
def _loaded_once(given: str | Allocator, digest: str | None) -> OwnMethod:
    """Load a user's allocator once in a worker process, which is sent it again with each task."""
    method = OwnMethod(given)
    if method.digest != digest:
        raise SolverError(f"The allocator {method} was edited while it was in use. Start again.")
    return method
