"""Exchanges that train nothing: a policy's probes of losses, and charged federated evaluation."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from fl_mmimo.allocation.designs import DESIGNS
from fl_mmimo.engine.run_state import RunState
from fl_mmimo.physics.problem import Floats
from fl_mmimo.rounds.deadlines import Rules
from fl_mmimo.rounds.estimates import Estimates
from fl_mmimo.rounds.model_size import Download
from fl_mmimo.rounds.planning import Plan, make_plan
from fl_mmimo.rounds.replies import Answer
from fl_mmimo.rounds.settling import settle
from fl_mmimo.rounds.turns import USED, Exchange, Outcome, Phase, Reply

Ask = Callable[[list[int]], Mapping[int, Answer]]  # has these clients evaluate the current model

EVALUATION_BATCH = 20


class Evaluator:
    """Plans and charges probes and evaluations, in batches that the cell can serve."""

    def __init__(
        self, state: RunState, rules: Rules, read: Callable[[int, Answer, Plan], Reply]
    ) -> None:
        self._state, self._rules, self._read = state, rules, read
        self._plans: list[Plan] = []

    @property
    def charges(self) -> bool:
        """Whether federated evaluation is part of the open round."""
        return self._state.options.charge_evaluation and self._state.is_open

    def plan(self, offers: Mapping[int, Download]) -> set[int]:
        """The clients that are to evaluate: all that can be reached and can pay, however slow."""
        rules = replace(self._rules, on_infeasible="extend")
        self._plans = list(self._in_batches(rules, Phase.EVALUATE, offers))
        return {client for plan in self._plans for client in plan.cohort}

    def settle(self, answers: Mapping[int, Answer]) -> dict[int, Outcome]:
        """Charge the evaluation that was planned. Returns each client's outcome."""
        plans, self._plans = self._plans, []
        exchanges = [self._booked(plan, answers) for plan in plans]
        return {turn.client: turn.outcome for each in exchanges for turn in each.turns}

    def probe(self, clients: Sequence[int], ask: Ask) -> Floats:
        """These clients' losses on the round's model, NaN without an answer."""
        state, rules, losses = self._state, self._rules, dict[int, float | None]()
        asked = {client for client in clients if 0 <= client < state.world.count}
        unhurried = self._given_more_time(sorted(asked))
        groups = (replace(rules, on_infeasible="extend"), unhurried), (rules, asked - unhurried)
        for own_rules, group in groups:
            for plan in self._in_batches(own_rules, Phase.PROBE, dict.fromkeys(group, state.model)):
                for turn in self._booked(plan, ask(list(plan.cohort)) if plan.cohort else {}).turns:
                    if turn.reply and turn.outcome in USED:
                        losses[turn.client] = turn.reply.loss
        return np.array([losses.get(client) for client in clients], dtype=float)

    def _given_more_time(self, clients: Sequence[int]) -> set[int]:
        """The clients whose loss probe may outlast the deadline, since their training fits it.

        Training can be compressed or shortened, while a probe sends the whole model.
        """
        now = self._state.now
        fewest = min(
            filter(None, (each.fewest_samples for each in now.history.recent)), default=None
        )
        if self._rules.extends or not (now.rates or fewest):
            return set()
        workload = Estimates(replace(now, samples_for_all=fewest)).workload(1, None, extends=False)
        fastest_s = workload.lowered(clients).fastest_s(clients)
        return {
            c for c, own_s in zip(clients, fastest_s, strict=True) if own_s < workload.deadline_s
        }

    def _booked(self, plan: Plan, answers: Mapping[int, Answer]) -> Exchange:
        replies = {c: self._read(c, answers[c], plan) for c in plan.cohort if c in answers}
        # Earlier batches have moved the clocks on since the plan.
        history = replace(plan.now.history, lasting=self._state.history.lasting)
        plan = replace(plan, now=replace(plan.now, history=history))
        self._state.book(exchange := settle(plan, replies))
        return exchange

    def _in_batches(
        self, rules: Rules, phase: Phase, offers: Mapping[int, Download]
    ) -> Iterator[Plan]:
        state, method = self._state, rules.lead.method
        # The batches mustn't depend on which other designs are charged, so they suit them all.
        limits = [each.most_clients.get(method, EVALUATION_BATCH) for each in DESIGNS.values()]
        by_cell = state.now.design.largest_cohort(state.options.scenario)
        size = min(EVALUATION_BATCH, (by_cell + 1) // 2, *limits)
        able = state.now.alive & state.world.reachable
        clients = sorted(offers, key=lambda client: (not able[client], client))
        for first in range(0, len(clients), size):
            batch = {client: offers[client] for client in clients[first : first + size]}
            yield make_plan(state.now, rules, phase, batch)
