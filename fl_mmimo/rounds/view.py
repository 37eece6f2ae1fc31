"""What a selection policy may see and ask."""

import json
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from fl_mmimo.allocation.allocate import allocate, shortest_deadline_s
from fl_mmimo.allocation.schemes import Scheme
from fl_mmimo.model import checks
from fl_mmimo.model.allocation import design_name
from fl_mmimo.model.energy import frozen
from fl_mmimo.model.errors import InfeasibleError, InputError
from fl_mmimo.model.problem import Floats, Ints, Mask, Problem
from fl_mmimo.rounds.beliefs import Beliefs, Situation
from fl_mmimo.rounds.deadlines import Rules, stretched
from fl_mmimo.rounds.orders import Choice, Order, apart
from fl_mmimo.rounds.own_cost import EXTENSION, LONGEST_ROUND_S
from fl_mmimo.rounds.planning import expected_workload
from fl_mmimo.rounds.tariff import Sizes, Tariff, linear
from fl_mmimo.rounds.turns import Phase
from fl_mmimo.rounds.workload import Workload

LEAST_TIME_PRICE_W = 1e-9

Probe = Callable[[Sequence[int]], Floats]


@dataclass(frozen=True, eq=False, kw_only=True)
class SelectionView:
    """What a server could know at the start of a round; docs/selection.md explains each field.

    Arrays are read-only, with an entry per client. Only `state` may be changed: it holds the
    policy's memory, as JSON.
    """

    round: int
    cohort_size: int
    deadline_s: float
    design: str
    available: Mask
    gain_db: Floats
    samples: Floats
    loss: Floats
    loss_rms: Floats
    wait: Ints
    times_trained: Ints
    samples_trained: Floats = field(default_factory=lambda: np.zeros(0))
    spent_j: Floats
    battery_j: Floats
    battery_share: Floats
    rng: np.random.Generator
    state: dict[str, Any]
    _workload: Workload = field(repr=False)
    _method: str = field(repr=False)
    _probe: Probe = field(repr=False)
    _now: Situation | None = field(default=None, repr=False)
    _rules: Rules | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        values = vars(self)
        for name, value in values.items():
            if isinstance(value, np.ndarray):
                values[name] = frozen(value, value.dtype.type)

    @property
    def candidates(self) -> Ints:
        """The clients that may be chosen."""
        return np.flatnonzero(self.available)

    @property
    def rate_bps(self) -> Floats:
        """Each client's uplink rate at full power, without interference from others."""
        return self._workload.own.uplink_bps.copy()

    @property
    def fastest_s(self) -> Floats:
        """How long each client's own round takes at full power and speed."""
        return frozen(self._workload.own.fastest_s)

    @property
    def own_energy_j(self) -> Floats:
        """A quick estimate of each client's energy; infinite if it would be dropped."""
        return frozen(self._workload.own.energy_j)

    @property
    def own_device_j(self) -> Floats:
        """The part of `own_energy_j` that the client's battery pays."""
        return frozen(self._workload.own.device_j)

    @property
    def extends(self) -> bool:
        """Whether a round that misses the deadline gets more time, and keeps its clients."""
        return self._workload.extends

    @property
    def bits_per_value(self) -> tuple[float, float] | None:
        """On the downlink and the uplink, without an order. None without compression."""
        return self._now.rates if self._now else None

    def best(self, score: Floats, count: int | None = None) -> list[int]:
        """The available clients of highest score, `cohort_size` unless told. Ties go by lot."""
        shuffled = self.rng.permutation(self.candidates)
        ranked = shuffled[(-np.asarray(score, dtype=float)[shuffled]).argsort(kind="stable")]
        chosen: list[int] = ranked[: self.cohort_size if count is None else count].tolist()
        return chosen

    def price(self, cohort: Choice, design: str | None = None) -> float:
        """The allocator's joules for this cohort; infinite if some would be dropped."""
        if not (cohort := list(cohort)):
            return 0.0
        problem, scheme = self._problem(cohort), self._scheme(design)
        try:
            if self._workload.extends:
                return stretched(problem, scheme, EXTENSION, LONGEST_ROUND_S).energy_j
            return allocate(problem, *scheme).energy_j
        except InfeasibleError:
            return math.inf

    def shortest_s(self, cohort: Choice, design: str | None = None) -> float:
        """The shortest deadline that this cohort could meet."""
        return shortest_deadline_s(self._problem(cohort), *self._scheme(design))

    @property
    def time_price_w(self) -> float:
        """What a second of a round is worth to the cell, beside its clients' own energy.

        That is the base station's circuits and the scenario's price. Without those, it is what
        the deadline's last second saves the median CPU on a turn without an order.
        """
        own = self._workload.own
        if stated_w := own.cell.bs_circuit_w + own.cell.time_price_w:
            return stated_w
        cpus, cycles = own.hardware.cpus, own.cycles
        saved_w = cpus.alpha * cpus.best_hz(cycles, self.deadline_s) ** 3 - cpus.cpu_static_w
        return max(float(np.median(saved_w)), LEAST_TIME_PRICE_W)

    def tariff(self, second_j: float, cohort_size: int | None = None) -> Tariff:
        """What orders cost each client, if it pays so much for each second that it takes."""
        size = checks.whole("cohort_size", cohort_size or self.cohort_size)
        units = replace(self._workload, cohort_size=size).own.units(
            checks.positive("second_j", second_j)
        )
        return Tariff(*(linear(each, self._sizes) for each in units))

    def ask_losses(self, clients: Iterable[int]) -> Floats:
        """These clients' losses on the current model, NaN without an answer. This is charged."""
        return self._probe([operator.index(client) for client in clients])

    @cached_property
    def _sizes(self) -> Sizes:
        assert self._now is not None
        return Beliefs(self._now, Phase.TRAIN, {}, {}).sizes()

    def _problem(self, cohort: Choice) -> Problem:
        clients, orders = apart(cohort)
        if not orders:
            return self._workload.problem(clients)
        assert self._now is not None
        assert self._rules is not None
        for order in orders.values():
            order.under(self._now.rates)
        now = replace(self._now, orders=orders)
        return _workload(now, self._rules, self.cohort_size).problem(clients)

    def _scheme(self, design: str | None) -> Scheme:
        return Scheme(design_name(design or self.design), self._method)


Policy = Callable[[SelectionView], Choice]


def make_view(
    now: Situation,
    rules: Rules,
    cohort_size: int,
    allowed: Sequence[int] | None,
    rng: np.random.Generator,
    state: dict[str, Any],
    probe: Probe,
) -> SelectionView:
    """The view of a round. Of the clients that could train, only the `allowed` are available."""
    world, history = now.world, now.history
    available = world.reachable & now.alive
    if allowed is not None:
        available &= np.isin(np.arange(world.count), allowed)
    workload = _workload(now, rules, cohort_size)
    draining = np.isfinite(world.capacity_j) & now.alive
    return SelectionView(
        round=world.round,
        cohort_size=cohort_size,
        deadline_s=workload.deadline_s,
        design=rules.lead.design,
        available=available,
        gain_db=world.gain_db,
        samples=workload.samples,
        loss=history.loss,
        loss_rms=history.loss_rms,
        wait=world.round - history.last_round.astype(np.int64),
        times_trained=history.times_trained.astype(np.int64),
        samples_trained=history.samples_trained,
        spent_j=history.spent_j,
        battery_j=now.battery_j,
        battery_share=np.divide(
            now.battery_j, world.capacity_j, out=1.0 * now.alive, where=draining
        ),
        rng=rng,
        state=state,
        _workload=workload,
        _method=rules.lead.quick_method,
        _probe=probe,
        _now=now,
        _rules=rules,
    )


def _workload(now: Situation, rules: Rules, cohort_size: int) -> Workload:
    """A policy would never try a client that a guess makes too slow or too dear."""
    workload = expected_workload(Beliefs(now, Phase.TRAIN, {}, {}), rules, cohort_size)
    battery_j = now.battery_j
    if not workload.doubtful.any():
        return workload
    ruled_out = workload.own.fastest_s >= workload.own.allowed_s
    if np.isfinite(battery_j).any():
        ruled_out |= workload.own.device_j >= battery_j
    return workload.lowered(ruled_out) if ruled_out.any() else workload


def checked_state(name: str, state: dict[str, Any]) -> dict[str, Any]:
    """The policy's memory by way of JSON, so that a resumed run sees it as any other does."""
    try:
        copy: dict[str, Any] = json.loads(json.dumps(state))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The selection policy {name!r} left something in view.state that isn't JSON "
            f"({error}). Store arrays with .tolist()."
        ) from None
    return copy


def checked_choice(
    name: str, choice: Any, view: SelectionView
) -> tuple[list[int], dict[int, Order]]:
    """The cohort and the orders that a policy returned, unless they are invalid."""

    def invalid(problem: str) -> InputError:
        return InputError(
            f"The selection policy {name!r} {problem} in round {view.round}. It must return 1 to "
            f"{view.cohort_size} different clients from view.candidates."
        )

    try:
        entries = list(choice)
        cohort, orders = apart(entries)
    except TypeError:
        raise invalid(f"returned {choice!r:.60}, not a list of whole numbers or orders,") from None
    if any(isinstance(entry, bool) for entry in entries):
        raise invalid("returned a mask")
    if not 1 <= len(cohort) <= view.cohort_size:
        raise invalid(f"chose {len(cohort)} clients")
    if len(set(cohort)) < len(cohort):
        raise invalid("chose a client twice")
    for client in cohort:
        if not (0 <= client < view.available.size and view.available[client]):
            raise invalid(f"chose client {client}, which isn't available,")
    return cohort, orders
