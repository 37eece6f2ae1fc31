"""Before anything is sent: who of those asked can take part, and what each is to do."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from fl_mmimo.allocation.result import Allocation, uplink_sinr_of
from fl_mmimo.allocation.schemes import Scheme
from fl_mmimo.common.errors import naming_clients
from fl_mmimo.physics.problem import Problem, client_arrays
from fl_mmimo.rounds.analog import AnalogSum
from fl_mmimo.rounds.deadlines import Rules
from fl_mmimo.rounds.estimates import Estimates
from fl_mmimo.rounds.history import Situation
from fl_mmimo.rounds.model_size import Download
from fl_mmimo.rounds.turns import Outcome, Phase, charges_of
from fl_mmimo.rounds.workload import LEAST_BITS, Workload

_TOLD = (
    *("cpu_hz", "downlink_power_w", "uplink_power_w"),
    *("downlink_s", "compute_s", "uplink_s", "energy_j"),
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan:
    """One exchange as the server foresees it."""

    now: Situation
    rules: Rules
    phase: Phase
    offers: Mapping[int, Download]
    cohort: tuple[int, ...]  # by number, as in the allocation
    left_out: Mapping[int, Outcome]
    workload: Workload | None = None  # if a deadline or a battery has called for one
    solved: dict[tuple[Problem, Scheme], Allocation] = field(default_factory=dict, init=False)

    def allocation(self, workload: Workload | None = None) -> Allocation:
        """The leading scheme's allocation for the cohort, with the planned workload or another."""
        if (workload := workload or self.workload) is None:
            estimates = Estimates(self.now, self.phase, self.offers, whole_pool=False)
            workload = expected_workload(estimates, self.rules, len(self.cohort))
        with naming_clients(self.cohort):
            return self.rules.allocation(
                workload.problem(self.cohort), self.rules.lead, self.solved
            )

    @cached_property
    def shares(self) -> dict[int, dict[str, float]]:
        """What the plan holds for each client, which its turn may be told."""
        found = self.allocation()
        digital_s = found.uplink.duration_s[: -1 if found.repetitions else None].sum(axis=0)
        links = {"gain_db": self.now.world.gain_db[list(self.cohort)]}
        links["uplink_sinr"] = uplink_sinr_of(found)
        links["uplink_bps"] = client_arrays(found.problem).uplink_bits / digital_s
        return {
            client: {key: getattr(share, key) for key in _TOLD}
            | {key: each.item(at) for key, each in links.items()}
            for at, (client, share) in enumerate(zip(self.cohort, charges_of(found), strict=True))
        }


def make_plan(now: Situation, rules: Rules, phase: Phase, offers: Mapping[int, Download]) -> Plan:
    """Plan for as many of these clients as a stated deadline and their batteries allow."""
    if now.analog and phase is not Phase.TRAIN:  # only updates are summed
        now = replace(now, analog=AnalogSum(0))
    left_out = {
        client: Outcome.UNAVAILABLE if now.alive[client] else Outcome.BATTERY
        for client in offers
        if not (now.alive[client] and now.world.reachable[client])
    }
    able = sorted(offers.keys() - left_out.keys())
    plan = Plan(
        now=now, rules=rules, phase=phase, offers=offers, cohort=tuple(able), left_out=left_out
    )
    if rules.extends and not now.world.has_batteries:
        return plan
    # Until somebody has trained, the deadline is also held against the typical client of the pool.
    first = phase is Phase.TRAIN and not now.history.any("times_trained")
    workload = expected = expected_workload(Estimates(now, phase, offers, first), rules, len(able))
    while True:
        slow = rules.too_slow(workload, able)
        if slow and workload.doubts(able):
            workload = workload.lowered(able)
            continue
        if slow and rules.on_infeasible == "raise":
            raise rules.missed(expected, able)
        if slow and first:
            _refuse_hopeless(rules, expected, able)
        plan = replace(
            plan,
            workload=workload,
            cohort=tuple(client for client in able if client not in slow),
            left_out=left_out | dict.fromkeys(slow, Outcome.DROPPED),
        )
        if (poorest := _overdrawn(plan, workload)) is None:
            return plan
        if workload.doubts([poorest]):
            workload = workload.lowered([poorest])
        else:
            left_out[poorest] = Outcome.BATTERY
            able.remove(poorest)


def expected_workload(estimates: Estimates, rules: Rules, cohort_size: int) -> Workload:
    """The workload to plan with."""
    workload = estimates.workload(cohort_size, rules.overtime_price_w, rules.extends)
    if estimates.phase is not Phase.TRAIN or estimates.now.history.any("upload_share"):
        return workload
    fastest_s = workload.alone.fastest_s
    if (fastest_s > workload.deadline_s).sum() <= np.isfinite(fastest_s).sum() / 2:
        return workload
    # The first reply will show whether uploads are that large, if anyone may give it.
    certain = workload.certain._replace(uplink_bits=np.full(fastest_s.size, LEAST_BITS))
    return replace(workload, find_certain=lambda: certain)


def _overdrawn(plan: Plan, workload: Workload) -> int | None:
    """The client whose battery falls shortest of its share, if any does."""
    battery_j = plan.now.battery_j[list(plan.cohort)]
    if np.isinf(battery_j).all():
        return None
    lacking_j = workload.device_j(plan.cohort, plan.allocation()) - battery_j
    return plan.cohort[int(lacking_j.argmax())] if lacking_j.max() > 0 else None


def _refuse_hopeless(rules: Rules, expected: Workload, cohort: Sequence[int]) -> None:
    pool = expected.present
    if rules.hopeless(expected.lowered(pool), pool):
        raise rules.too_short(expected, pool, cohort)
