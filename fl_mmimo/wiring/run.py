"""The steps of a round: channel, cohort, plan, settle, record. Adapters only translate."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fl_mmimo.allocation.allocate import MAX_CLIENTS, check_size
from fl_mmimo.cell.population import Population
from fl_mmimo.cell.streams import Stream, generator
from fl_mmimo.model.allocation import bill_of
from fl_mmimo.model.errors import InputError
from fl_mmimo.model.notes import warn
from fl_mmimo.model.problem import Floats, check_cohort_size
from fl_mmimo.records import rows
from fl_mmimo.rounds import messages
from fl_mmimo.rounds.messages import Download, Reply, find_number
from fl_mmimo.rounds.planning import Exchange, Planner
from fl_mmimo.rounds.view import SelectionView, checked_choice
from fl_mmimo.rounds.workload import Workload
from fl_mmimo.wiring.estimates import Estimates
from fl_mmimo.wiring.options import Options
from fl_mmimo.wiring.recorder import Recorder

Ask = Callable[[list[int]], Mapping[int, Reply]]  # has these clients evaluate the current model

EVALUATION_BATCH = 20
_TOLD = ("cpu_hz", "downlink_power_w", "uplink_power_w", "downlink_s", "compute_s", "uplink_s")


class Run:
    """One training run in one cell. Clients are numbers from 0."""

    def __init__(self, options: Options) -> None:
        self.options, self.recorder = options, Recorder(options)
        self.population = Population(options.scenario, options.seed, options.table, options.samples)
        self.estimates = Estimates(options, self.population)
        self.policy_state: dict[str, Any] = {}
        self.round = 0
        self._planner = Planner(options.schemes, options.on_infeasible)
        self._open = False
        self._exchanges: list[Exchange] = []
        self._plan: Exchange | None = None
        self._accuracy: dict[str, float] = {}

    def begin(self, round_: int, connected: Sequence[int], download: Download) -> None:
        """Step 1: move the channels on to this round."""
        if round_ <= self.round:
            raise InputError("This wrapper has already run. Create a new one for each run.")
        self.population.enter_round(round_, connected)
        self.recorder.open()
        self.round, self.estimates.download, self._open = round_, download, True
        self._exchanges, self._plan, self._accuracy = [], None, {}

    def choose(self, cohort_size: int, ask: Ask, allowed: Sequence[int] | None = None) -> list[int]:
        """Step 2, with a policy: its cohort, or nobody if nobody is available."""
        options, pool, state = self.options, self.population, self.population.state
        assert options.policy is not None
        self._check_size(cohort_size)
        available = pool.reachable & pool.alive
        if allowed is not None:
            available &= np.isin(np.arange(pool.count), allowed)
        if not (cohort_size and available.any()):
            return []
        workload, has_battery = self.estimates.training(cohort_size), np.isfinite(pool.capacity_j)
        lead = options.schemes[0]
        view = SelectionView(
            round=self.round,
            cohort_size=cohort_size,
            deadline_s=options.scenario.deadline_s,
            design=lead.design,
            available=available,
            gain_db=pool.gain_db,
            samples=workload.samples,
            loss=state["loss"],
            loss_rms=state["loss_rms"],
            wait=self.round - state["last_round"].astype(np.int64),
            times_trained=state["times_trained"].astype(np.int64),
            spent_j=state["spent_j"],
            battery_j=pool.battery_j,
            battery_share=np.divide(
                pool.battery_j,
                pool.capacity_j,
                out=1.0 * pool.alive,
                where=has_battery & pool.alive,
            ),
            rng=generator(options.seed, Stream.SELECTION, self.round),
            state=self.policy_state,
            _workload=workload,
            _method="heuristic" if lead.method == "heuristic" else "newton",
            _probe=lambda clients: self._probe(clients, ask),
        )
        cohort = checked_choice(str(options.selection), options.policy(view), view)
        try:  # every round, so that a resumed run sees the state in the same form as any other
            self.policy_state = json.loads(json.dumps(self.policy_state))
        except (TypeError, ValueError) as error:
            raise InputError(
                f"The selection policy {options.selection!r} left something in view.state that "
                f"isn't JSON ({error}). Store arrays with .tolist()."
            ) from None
        return cohort

    def plan(self, cohort: Sequence[int], download: Download) -> dict[int, dict[str, float]]:
        """Step 3: the clients that are to train, each with its share of the plan."""
        pool, self.estimates.download = self.population, download
        if len(set(cohort)) < len(cohort):
            raise InputError("The strategy sent one client two messages in a round. Send one each.")
        wanted = [client for client in cohort if pool.reachable[client] and pool.alive[client]]
        self._check_size(len(wanted))
        plan = self._plan = self._plan_training(
            self.estimates.training(max(len(wanted), 1)), wanted
        )
        for client in set(cohort) - set(wanted):
            plan.outcomes[client] = "unavailable" if pool.alive[client] else "battery"
        pool.state["last_round"][list(cohort)] = self.round
        self.recorder.note(num_clients=pool.count, work=self.estimates.assumptions())
        return {
            client: {"mmimo-client": client}
            | {f"mmimo-{key.replace('_', '-')}": share[key] for key in (*_TOLD, "energy_j")}
            for client, share in zip(
                plan.cohort, rows.shares(plan.lead) if plan.cohort else [], strict=True
            )
        }

    def settle(self, replies: Mapping[int, Reply]) -> dict[int, str]:
        """Step 4: charge the round for what really happened. Returns each client's outcome."""
        plan, pool, self._plan = self._plan, self.population, None
        if plan is None:
            return {}
        heard = {c: replies[c] for c in plan.cohort if c in replies and not pool.drops_out[c]}
        workload = self.estimates.after_replies(plan.workload, heard)
        settled = plan
        if plan.cohort and workload.problem(plan.cohort) != plan.workload.problem(plan.cohort):
            settled = self._plan_training(workload, plan.cohort)
            settled.outcomes |= plan.outcomes
        for client in settled.cohort:
            failure = "dropout" if pool.drops_out[client] else "failed"
            settled.outcomes[client] = "trained" if client in heard else failure
            pool.state["times_trained"][client] += client in heard
        self._charge(settled)
        return settled.outcomes

    @property
    def settled(self) -> bool:
        """Whether the open round's training has been charged."""
        return self._open and any(exchange.phase == "train" for exchange in self._exchanges)

    def metrics(self) -> dict[str, float]:
        """The leading scheme's figures for this round so far, for Flower's own metrics."""
        charged = [exchange.lead for exchange in self._exchanges if exchange.cohort]
        energy_j = sum(allocation.energy_j for allocation in charged) + 0.0
        return {
            "energy_j": energy_j,
            "cumulative_energy_j": self.recorder.ledger.energy_j + energy_j,
            "latency_s": sum(allocation.latency_s for allocation in charged) + 0.0,
        }

    def evaluated(
        self, asked: Sequence[int], replies: Mapping[int, Reply], download: Download
    ) -> None:
        """Charge federated evaluation if the user wants that. Nobody is dropped from it."""
        if self.options.charge_evaluation and self._open:
            workload = self.estimates.evaluation(download, replies)
            planner = replace(self._planner, on_infeasible="extend")
            self._query("evaluate", planner, workload, asked, lambda _: replies)

    def report_accuracy(self, source: str, metrics: Mapping[str, Any] | None) -> None:
        """Take this round's accuracy from "central" or "federated" metrics, if they hold one."""
        key = self.options.accuracy_key
        accuracy = find_number(metrics, [key] if key else messages.ACCURACY_KEYS)
        if accuracy is not None:
            self._accuracy[source] = accuracy

    def end(self) -> bool:
        """Step 5: record the round. Returns whether there was one to record."""
        if not self._open:
            return False
        self.settle({})
        self._open = False
        source = self.recorder.ledger.settings.get("accuracy_source")
        if source is None and self._accuracy:  # a curve never mixes the two sources
            source = "central" if "central" in self._accuracy else "federated"
            self.recorder.note(accuracy_source=source)
        if source is None and (self.options.accuracy_key or self.options.target_accuracy):
            name = self.options.accuracy_key or "accuracy"
            warn(f"No evaluation has given a metric {name!r} yet. Name yours with accuracy_key.")
        self.recorder.record(
            self.round, self._exchanges, self.population, self._accuracy.get(source or "")
        )
        return True

    def _plan_training(self, workload: Workload, wanted: Sequence[int]) -> Exchange:
        plan = self._planner.plan("train", workload, wanted, self.population.battery_j)
        if "dropped" in plan.outcomes.values() and not self.population.state["times_trained"].any():
            self._planner.check_typical_client(workload, wanted)
        return plan

    def _probe(self, clients: Sequence[int], ask: Ask) -> Floats:
        workload = self.estimates.evaluation(self.estimates.download, {})
        replies = self._query("probe", self._planner, workload, clients, ask)
        losses = [replies[c].metrics if c in replies else None for c in clients]
        keys = [*filter(None, [self.options.loss_key]), *messages.LOSS_KEYS]
        return np.array([find_number(metrics, keys) for metrics in losses], dtype=float)

    def _query(
        self, phase: str, planner: Planner, workload: Workload, clients: Sequence[int], ask: Ask
    ) -> dict[int, Reply]:
        """Charge an exchange that trains nothing, in batches that the cell can serve at once."""
        pool, cell = self.population, self.options.scenario
        limits = [MAX_CLIENTS[method][design] for design, method in self.options.schemes]
        size = min(EVALUATION_BATCH, cell.antennas // 2, cell.coherence_samples // 2, *limits)
        usable = pool.alive & np.isfinite(pool.gain_db)
        able = sorted({client for client in clients if client < pool.count and usable[client]})
        answers: dict[int, Reply] = {}
        for first in range(0, len(able), size):
            exchange = planner.plan(phase, workload, able[first : first + size], pool.battery_j)
            replies = ask(exchange.cohort) if exchange.cohort else {}
            answers |= replies
            for client in exchange.cohort:
                exchange.outcomes[client] = "answered" if client in replies else "failed"
            self._charge(exchange)
        return answers

    def _charge(self, exchange: Exchange) -> None:
        state = self.population.state
        if exchange.cohort:
            state["spent_j"][exchange.cohort] += bill_of(exchange.lead).device_j
        state["flat"][[c for c, outcome in exchange.outcomes.items() if outcome == "battery"]] = 1
        self._exchanges.append(exchange)

    def _check_size(self, clients: int) -> None:
        cell = self.options.scenario
        check_cohort_size(clients, cell.antennas, cell.coherence_samples)
        for scheme in self.options.schemes:
            check_size(clients, *scheme)
