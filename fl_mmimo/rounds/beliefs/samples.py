"""Beliefs about the samples that each client holds, and those that it goes through in a turn."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fl_mmimo.physics.problem import Floats, Mask
from fl_mmimo.rounds.beliefs.evidence import Evidence, filled, first_known, typical
from fl_mmimo.rounds.efforts import CONFLICT, Effort, Expectation, effort_of
from fl_mmimo.rounds.messages import Source
from fl_mmimo.rounds.turns import Phase

PRIOR_SAMPLES = 100.0
FORWARD_SHARE = 1 / 3  # of the cycles of training


@dataclass(frozen=True, eq=False)
class Samples:
    """Each client's samples. A usual turn is epochs over its data, and an ordered one a count."""

    evidence: Evidence

    @cached_property
    def efforts(self) -> dict[int, Effort]:
        """What each reply shows of its client's samples."""
        replies = self.evidence.replies
        if not self.evidence.training:
            return {client: Effort(None, reply.samples) for client, reply in replies.items()}
        return {c: effort_of(reply, self._expectation(c)) for c, reply in replies.items()}

    @cached_property
    def own(self) -> Floats:
        """The samples that each client holds, where that is declared or reported."""
        seen = self.evidence
        declared, earlier = seen.among(seen.now.world.samples), seen.known.samples
        fresh = {client: effort.held_samples for client, effort in self.efforts.items()}
        if seen.phase is not Phase.EVALUATE:
            return first_known(declared, seen.updated(earlier, fresh))
        # A client tests on other samples than it trains on. If it counts batches, it does so here.
        per_batch = declared / np.where(earlier > 0, earlier, np.nan)
        per_batch = filled(np.where(per_batch <= CONFLICT, 1, per_batch), 1)
        return first_known(seen.updated(seen.all(np.nan), fresh) * per_batch, declared, earlier)

    @cached_property
    def held(self) -> Floats:
        """Each client's own samples, or else the mean of those clients that have data."""
        if not (unknown := np.isnan(self.own)).any():
            return self.own
        pool = self.evidence.now.world.samples.copy()
        pool[self.evidence.clients] = self.own
        return np.where(unknown, typical(pool[pool > 0], PRIOR_SAMPLES), self.own)

    @cached_property
    def epochs(self) -> Floats:
        """Each client's passes in a usual turn, in units of a pass of training."""
        return self._epochs(least=False)

    @cached_property
    def ordered(self) -> Floats:
        """The samples of each client's order."""
        seen = self.evidence
        if not seen.training:
            return seen.all(np.nan)
        counts = {client: order.samples for client, order in seen.now.orders.items()}
        return seen.updated(seen.all(seen.now.samples_for_all or np.nan), counts)

    @cached_property
    def in_one_pass(self) -> Mask:
        """Whose turn is a count of samples, and not a usual one."""
        return ~np.isnan(self._counted)

    @cached_property
    def passes(self) -> Floats:
        """The passes of each client's turn."""
        return np.where(self.in_one_pass, 1.0, self.epochs)

    @cached_property
    def per_pass(self) -> Floats:
        """The samples in each of those passes."""
        return first_known(self._counted, self.held)

    def trained(self, least: bool) -> Floats:
        """The samples that each client goes through, with repeats."""
        if not least:
            return self.passes * self.per_pass
        # A client that has answered without a count will tell no more the next time.
        unheard = np.isnan(self.own) & np.isnan(self.evidence.known.upload_share)
        held = np.where(unheard | (self.evidence.phase is Phase.EVALUATE), 1.0, self.held)
        likeliest = first_known(self._counted, self._epochs(least) * held)
        return np.fmin(likeliest, self._counts(least))

    def obedient(self, least: bool = False) -> Mask:
        """Who is expected to obey an order: as it did before, or else as most others did."""
        ignores = self.evidence.known.ignores_orders
        return (np.nan_to_num(ignores) if least else filled(ignores, 0)) <= 0.5

    def source(self, client: int) -> Source:
        """How the samples of a client's turn are known."""
        at, reply = self.evidence.places[client], self.evidence.replies.get(client)
        if self.in_one_pass[at]:
            said = reply and self.per_pass[at] in (reply.samples, reply.trained_samples)
            return Source.REPORTED if said else Source.GUESS
        if math.isnan(own := self.own.item(at)):
            return Source.GUESS
        declared = self.evidence.now.world.samples[client]
        return Source.DECLARED if own == declared else Source.REPORTED

    @cached_property
    def _counted(self) -> Floats:
        return self._counts(least=False)

    def _counts(self, least: bool) -> Floats:
        seen, counts = self.evidence, self.ordered
        if seen.now.orders or seen.now.samples_for_all:
            counts = np.where(self.obedient(least), counts, np.nan)
        shown = {client: effort.trained_samples for client, effort in self.efforts.items()}
        return seen.updated(counts, {c: np.nan if n is None else n for c, n in shown.items()})

    def _epochs(self, least: bool) -> Floats:
        seen = self.evidence
        if not seen.training:
            return seen.all(FORWARD_SHARE)
        if declared := seen.now.world.scenario.local_epochs:
            return seen.all(declared)
        usual = seen.now.model.epochs or 1.0
        told = {client: offer.epochs for client, offer in seen.offers.items()}
        return filled(seen.updated(usual * seen.known.epoch_share, told), usual, least)

    def _expectation(self, client: int) -> Expectation:
        world, known = self.evidence.now.world, self.evidence.known
        at, each = self.evidence.places[client], world.cycles_per_sample.item(client)
        if math.isnan(each) and 1 not in (known.ignores_orders[at], known.timed[at]):
            each = known.cycles_per_sample.item(at)
        return Expectation(
            ordered_samples=_or_none(self.ordered.item(at)),
            declared_samples=_or_none(world.samples.item(client)),
            epochs=self.epochs.item(at),
            cycles_per_sample=_or_none(each),
        )


def _or_none(value: float) -> float | None:
    return None if math.isnan(value) else value
