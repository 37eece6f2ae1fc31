"""What a selection policy may see and ask, and the checks of what it returns."""

import math
import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fl_mmimo.allocation.allocate import allocate, shortest_deadline_s
from fl_mmimo.allocation.designs import design_named
from fl_mmimo.allocation.schemes import Scheme
from fl_mmimo.cell import modem
from fl_mmimo.cell.scenario import deadline_of
from fl_mmimo.common import checks, plain_data
from fl_mmimo.common.errors import InfeasibleError, InputError
from fl_mmimo.common.notes import warn
from fl_mmimo.physics.energy import frozen
from fl_mmimo.physics.problem import Floats, Ints, Mask, Problem
from fl_mmimo.rounds.deadlines import Rules
from fl_mmimo.rounds.estimates import Estimates
from fl_mmimo.rounds.history import Situation
from fl_mmimo.rounds.orders import Choice, Order, apart
from fl_mmimo.rounds.planning import expected_workload
from fl_mmimo.rounds.prices import Sizes, Tariff, linear
from fl_mmimo.rounds.replies import Advice
from fl_mmimo.rounds.workload import Workload
from fl_mmimo.selection.updates import Updates

LEAST_TIME_PRICE_W = 1e-9

Probe = Callable[[Sequence[int]], Floats]


@dataclass(frozen=True, eq=False, kw_only=True)
class SelectionView:
    """What a selection policy is given: all that a server could know at the start of a round.

    A policy is a function of this view that returns clients' numbers, or an `Order` for each.
    Arrays are read-only, with an entry per client. Each is worked out when it is first asked for.

    Example:
        >>> def most_data_for_the_joules(view):
        ...     return view.best(view.samples / view.own_energy_j)

    Attributes:
        cohort_size: The most clients that the policy may choose.
        available: Whether each client may be chosen.
        rng: This round's seeded generator. Draw only from it, so that runs repeat and resume.
        state: The policy's memory from round to round, as plain data: numbers, text, lists,
            tuples, sets and dictionaries.
        server_step: The kind of the run's `server_step`, or None.
    """

    cohort_size: int
    available: Mask
    rng: np.random.Generator
    state: dict[str, Any]
    server_step: str | None = None
    _updates: Updates | str | None = field(default=None, repr=False)  # or why there are none
    _now: Situation = field(repr=False)
    _rules: Rules = field(repr=False)
    _probe: Probe = field(repr=False)
    _advice: Advice = field(repr=False)

    @property
    def round(self) -> int:
        """The round's number, from 1."""
        return self._now.world.round

    @property
    def deadline_s(self) -> float:
        """The stated deadline, or else the 1 s that a round has for free."""
        return deadline_of(self._now.world.scenario)

    @property
    def design(self) -> str:
        """The design that leads the run."""
        return self._rules.lead.design

    @property
    def extends(self) -> bool:
        """Whether a slow round gets more time and keeps its clients, as without a deadline."""
        return self._rules.extends

    @property
    def bits_per_value(self) -> tuple[float, float] | None:
        """The bits a value on the downlink and the uplink without an order, under compression."""
        return self._now.rates

    @property
    def candidates(self) -> Ints:
        """The clients that may be chosen."""
        return np.flatnonzero(self.available)

    @property
    def gain_db(self) -> Floats:
        """Each client's large-scale gain in this round."""
        return self._now.world.gain_db

    @cached_property
    def samples(self) -> Floats:
        """The samples that each client holds. For one that hasn't said, it is the others' mean."""
        estimates = self._estimates
        if (np.isnan(estimates.own_samples) & (estimates.known.ignores_orders == 0)).any():
            warn(
                "unknown-samples",
                "The policy goes by the clients' sample counts, but their replies count only "
                "their orders, so it takes all to be alike. Pass samples=[...], or "
                f"{self._advice.state('held_samples')}.",
            )
        return frozen(estimates.held_samples)

    @property
    def knows_samples(self) -> Mask:
        """Whose entry in `samples` is its own, and not the others' mean."""
        return frozen(~np.isnan(self._estimates.own_samples), bool)

    @cached_property
    def loss(self) -> Floats:
        """The training loss that each client last reported, or NaN."""
        return self._column("loss")

    @cached_property
    def loss_rms(self) -> Floats:
        """The root mean square of each client's last losses if it reported one, or else `loss`."""
        return self._column("loss_rms")

    @property
    def updates(self) -> Updates | None:
        """The sizes, agreement and metrics of the last round's updates; None if none were seen."""
        if isinstance(self._updates, str):
            warn(
                "unseen-updates",
                f"{self._updates}, so the policy can't see them, and view.updates is None.",
            )
            return None
        return self._updates

    @cached_property
    def wait(self) -> Ints:
        """The rounds since each client was last chosen, or `round` if it never was."""
        return frozen(self.round - self._column("last_round"), np.int64)

    @cached_property
    def times_trained(self) -> Ints:
        """The number of each client's updates that were used."""
        return frozen(self._column("times_trained"), np.int64)

    @cached_property
    def samples_trained(self) -> Floats:
        """The samples in each client's updates so far, with repeats."""
        return self._column("samples_trained")

    @cached_property
    def spent_j(self) -> Floats:
        """The energy that each device has spent so far."""
        return self._column("spent_j")

    @cached_property
    def battery_j(self) -> Floats:
        """What is left in each battery; infinite for a client without one."""
        return frozen(self._now.battery_j)

    @cached_property
    def battery_share(self) -> Floats:
        """The part of its first charge that each battery has left; 1 without a battery."""
        now, capacity_j = self._now, self._now.world.capacity_j
        draining = np.isfinite(capacity_j) & now.alive
        return frozen(np.divide(now.battery_j, capacity_j, out=1.0 * now.alive, where=draining))

    @property
    def rate_bps(self) -> Floats:
        """Each client's uplink rate at full power, without interference from others."""
        return self._workload.alone.uplink_bps.copy()

    @property
    def fastest_s(self) -> Floats:
        """How long each client's own round takes at full power and speed."""
        return frozen(self._workload.alone.fastest_s)

    @property
    def own_energy_j(self) -> Floats:
        """A quick estimate of each client's energy; infinite if it would be dropped."""
        return frozen(self._workload.alone.energy_j)

    @property
    def own_device_j(self) -> Floats:
        """The part of `own_energy_j` that the client's battery pays."""
        return frozen(self._workload.alone.device_j)

    @cached_property
    def modem_state(self) -> NDArray[np.str_]:
        """Whether each client's modem is "listening", in its "tail" or "idle"."""
        memory = self._now.clock().memories.get(modem.COLUMN, {})
        return frozen(modem.Modem.of(self._now.world.scenario, memory).states(self._everyone), str)

    @cached_property
    def reach_j(self) -> Floats:
        """What each client's battery would pay for being reached, before any transfer."""
        return frozen(self._now.clock().lone_turn_j(self._everyone, 0.0))

    @cached_property
    def reach_s(self) -> Floats:
        """How long each client takes to be reached. A round waits for its cohort's longest."""
        return frozen(self._now.clock().delay_s(self._everyone))

    def best(self, score: Floats, count: int | None = None) -> list[int]:
        """The available clients of highest score, the best first. Ties are drawn by lot.

        Args:
            score: A number for each client of the pool.
            count: How many to return. None stands for `cohort_size`.
        """
        shuffled = self.rng.permutation(self.candidates)
        ranked = shuffled[(-np.asarray(score, dtype=float)[shuffled]).argsort(kind="stable")]
        chosen: list[int] = ranked[: self.cohort_size if count is None else count].tolist()
        return chosen

    def price(self, cohort: Choice, design: str | None = None) -> float:
        """The joules that a cohort would be charged; infinite if some of it would be dropped.

        Args:
            cohort: Clients' numbers, or orders.
            design: The design to price it under. None stands for the run's.
        """
        if not (cohort := list(cohort)):
            return 0.0
        problem, scheme = self._problem(cohort), self._scheme(design)
        try:
            found = (
                self._rules.allocation(problem, scheme)
                if self.extends
                else allocate(problem, *scheme)
            )
        except InfeasibleError:
            return math.inf
        return found.energy_j + self._now.clock().surcharge(apart(cohort)[0], found).energy_j

    def shortest_s(self, cohort: Choice, design: str | None = None) -> float:
        """The shortest deadline that a cohort could meet, in seconds.

        Args:
            cohort: Clients' numbers, or orders.
            design: The design that would serve it. None stands for the run's.
        """
        return shortest_deadline_s(self._problem(cohort), *self._scheme(design))

    @cached_property
    def time_price_w(self) -> float:
        """What a second of a round is worth to the cell, beside its clients' own energy.

        That is the base station's circuits and the scenario's price. Without those, it is what
        the deadline's last second saves the median CPU on a turn without an order, and without
        a stated deadline at most `overtime_price_w`.
        """
        own = self._workload.alone
        if stated_w := own.cell.bs_circuit_w + own.cell.time_price_w:
            return stated_w
        cpus, cycles = own.hardware.cpus, own.cycles
        cpu_hz = cpus.best_hz(cycles, self.deadline_s)
        saved_w = float(np.median(cpus.alpha * cpu_hz**2 * cpu_hz - cpus.cpu_static_w))
        return min(max(saved_w, LEAST_TIME_PRICE_W), self._rules.overtime_price_w or math.inf)

    def tariff(self, second_j: float, cohort_size: int | None = None) -> Tariff:
        """Quick estimates of what any order would cost each client, without interference.

        Args:
            second_j: The price in watts that a client pays for each second of its turn.
            cohort_size: The size of the cohort that it would be in. None stands for the largest.

        Returns:
            `cost_j`, `time_s` and `fastest_s`. Each has `.of(samples, downlink, uplink)`, which
            takes bits a value for the links.
        """
        size = checks.whole("cohort_size", cohort_size or self.cohort_size)
        own = replace(self._workload, cohort_size=size).alone
        units = own.units(checks.positive("second_j", second_j))
        return Tariff(*(linear(each, self._sizes) for each in units))

    def ask_losses(self, clients: Iterable[int]) -> Floats:
        """Ask for losses on the current model, which is charged. NaN stands for no answer.

        Args:
            clients: The numbers of the clients to ask.
        """
        return self._probe([operator.index(client) for client in clients])

    @cached_property
    def _estimates(self) -> Estimates:
        return Estimates(self._now)

    @cached_property
    def _workload(self) -> Workload:
        return _hopeful_workload(self._estimates, self._rules, self.cohort_size)

    @cached_property
    def _sizes(self) -> Sizes:
        return self._estimates.sizes()

    @property
    def _everyone(self) -> Ints:
        return np.arange(self.available.size)

    def _column(self, name: str) -> Floats:
        return frozen(self._now.history.column(name))

    def _problem(self, cohort: Choice) -> Problem:
        clients, orders = apart(cohort)
        if outside := [client for client in clients if not 0 <= client < self.available.size]:
            raise InputError(f"There is no client {outside[0]}. Choose from view.candidates.")
        if not orders:
            return self._workload.problem(clients)
        for order in orders.values():
            order.under(self._now.rates)
        estimates = Estimates(replace(self._now, orders=orders))
        return _hopeful_workload(estimates, self._rules, self.cohort_size).problem(clients)

    def _scheme(self, design: str | None) -> Scheme:
        return Scheme(design_named(design or self.design).name, self._rules.lead.quick_method)


Policy = Callable[[SelectionView], Choice]


def _hopeful_workload(estimates: Estimates, rules: Rules, cohort_size: int) -> Workload:
    """The pool's workload, with only the certain load of clients that an estimate rules out.

    A policy would never try such a client, so the estimate would never be corrected.
    """
    workload, now = expected_workload(estimates, rules, cohort_size), estimates.now
    ruled_out = workload.alone.fastest_s >= workload.alone.allowed_s
    if now.world.has_batteries and workload.doubtful.any():
        ruled_out |= workload.alone.device_j >= now.battery_j
    return workload.lowered(np.flatnonzero(ruled_out)) if ruled_out.any() else workload


def checked_state(name: str, state: dict[str, Any]) -> dict[str, Any]:
    """The policy's memory as a checkpoint would give it back, so that a resume changes nothing."""
    try:
        copy: dict[str, Any] = plain_data.from_json(plain_data.to_json(state))
    except (TypeError, RecursionError) as error:
        raise InputError(
            f"The selection policy {name!r} left something in view.state that can't be stored "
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
