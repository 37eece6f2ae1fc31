"""Each client's work and bytes, as far as the server knows them.

What the user declared comes first, then what the client measured or reported, then a guess.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from fl_mmimo.cell.population import World
from fl_mmimo.cell.presets import CYCLES_PER_PARAMETER
from fl_mmimo.compression.costs import DECODING, ENCODING, Rates
from fl_mmimo.model.problem import Floats, Mask
from fl_mmimo.rounds.history import History, per_sample
from fl_mmimo.rounds.messages import Download, Reply, Source
from fl_mmimo.rounds.orders import Order
from fl_mmimo.rounds.tariff import Sizes
from fl_mmimo.rounds.turns import Phase, Work
from fl_mmimo.rounds.workload import Load, Workload

REPORT_BITS = 1024.0  # an upload of metrics alone
PRIOR_SAMPLES = 100.0
FORWARD_SHARE = 1 / 3  # of the cycles of training
CONFLICT = 2.0  # two figures for one thing conflict if they differ by more than this factor


@dataclass(frozen=True, eq=False)
class Situation:
    """What stands at some moment of a round."""

    world: World
    history: History
    model: Download
    rates: Rates | None = None  # without compression
    orders: Mapping[int, Order] = field(default_factory=dict)

    def order_of(self, client: int) -> Order:
        """With the run's own bits, where the policy has named none."""
        return self.orders.get(client, Order(client)).under(self.rates)

    @cached_property
    def battery_j(self) -> Floats:
        """What is left; infinite without batteries."""
        return np.maximum(self.world.capacity_j - self.history.spent_j, 0)

    @cached_property
    def alive(self) -> Mask:
        """Whose battery hasn't given out."""
        alive: Mask = (self.history.flat == 0) & (self.battery_j > 0)
        return alive


@dataclass(frozen=True, eq=False)
class Beliefs:
    """About one exchange: before its orders are written, after that, or after its replies."""

    now: Situation
    phase: Phase
    offers: Mapping[int, Download]
    replies: Mapping[int, Reply]

    def workload(self, cohort_size: int, extends: bool) -> Workload:
        """The likeliest load of every client, and the least."""
        world = self.now.world
        return Workload(
            scenario=world.scenario,
            cohort_size=max(cohort_size, 1),
            extends=extends,
            gain_db=world.gain_db,
            hardware=world.hardware,
            samples=self.samples,
            load=self._load(least=False),
            least=self._load(least=True),
        )

    def work(self, workload: Workload, client: int) -> Work:
        """One client's entries of a workload, with their sources."""
        world = self.now.world
        if self.obeys[client]:
            counted = self.replies.get(client, Reply(0)).samples == self._ordered[client]
            samples_source = Source.REPORTED if counted else Source.GUESS
        elif np.isnan(self._own_samples[client]):
            samples_source = Source.GUESS
        elif self._own_samples[client] == world.samples[client]:
            samples_source = Source.DECLARED
        else:
            samples_source = Source.REPORTED
        cycles, downlink_bits, uplink_bits = (values.item(client) for values in workload.load)
        return Work(
            samples=self._worked.item(client),
            passes=self._passes.item(client),
            cycles=cycles,
            coding_cycles=min(self._coding_cycles(*workload.load[1:]).item(client), cycles),
            downlink_bits=downlink_bits,
            uplink_bits=uplink_bits,
            samples_source=samples_source,
            cycles_source=self._cycles_source(client, samples_source),
        )

    @cached_property
    def samples(self) -> Floats:
        """Clients without data say nothing of the others, who would never be chosen."""
        own = self._own_samples
        return np.where(np.isnan(own), _typical(own[own > 0], PRIOR_SAMPLES), own)

    @cached_property
    def obeys(self) -> Mask:
        """Who trains on just the samples ordered: as its reply shows, or else as it did before."""
        obeys: Mask = np.isfinite(self._ordered) & (self.now.history.ignores_orders == 0)
        for client, reply in self.replies.items():
            if np.isfinite(ordered := self._ordered[client]):
                obeys[client] = self._did(client, ordered, reply)
        return obeys

    def sizes(self) -> Sizes:
        """For a tariff."""
        load, now = self._load(least=False), self.now
        each, values = self._cycles_per_sample(least=False), self._parameters(least=False)
        return Sizes(each, values, load.downlink_bits, load.uplink_bits, now.rates)

    def passes(self, least: bool = False) -> Floats:
        """Over the client's own samples, in units of a pass of training."""
        world, model = self.now.world, self.now.model
        if self.phase is not Phase.TRAIN:
            return np.full(world.count, FORWARD_SHARE)
        if world.scenario.local_epochs:
            return np.full(world.count, world.scenario.local_epochs)
        usual = model.epochs or 1.0
        told = {client: offer.epochs for client, offer in self.offers.items()}
        return _filled(_with(usual * self.now.history.epoch_share, told), usual, least)

    @cached_property
    def _passes(self) -> Floats:
        return np.where(self.obeys, 1.0, self.passes())

    @cached_property
    def _worked(self) -> Floats:
        return np.where(self.obeys, self._ordered, self.samples)

    @cached_property
    def _ordered(self) -> Floats:
        orders = self.now.orders if self.phase is Phase.TRAIN else {}
        counts = {client: order.samples for client, order in orders.items()}
        return _with(np.full(self.now.world.count, np.nan), counts)

    def _did(self, client: int, ordered: float, reply: Reply) -> bool:
        """A count of its cycles outweighs what a reply says of its samples."""
        now = self.now
        each = now.world.cycles_per_sample[client]
        if np.isnan(each) and not (now.history.ignores_orders[client] or now.history.timed[client]):
            each = now.history.cycles_per_sample[client]
        if _counted(reply) is not None and np.isfinite(each):
            return not conflict(reply.cycles, ordered * each)
        return reply.samples in (None, ordered)

    @cached_property
    def _metered(self) -> dict[int, float]:
        """The cycles that are charged as measured. No declaration covers an ignored order."""
        declared, ignored = (
            self.now.world.cycles_per_sample,
            np.isfinite(self._ordered) & ~self.obeys,
        )
        return {
            client: reply.cycles
            for client, reply in self.replies.items()
            if reply.cycles is not None
            and (np.isnan(declared[client]) or (ignored[client] and _counted(reply) is not None))
        }

    def _cycles_source(self, client: int, samples_source: Source) -> Source:
        world = self.now.world
        if np.isnan(world.cycles_per_sample[client]) or client in self._metered:
            return self.replies[client].cycles_source if client in self.replies else Source.GUESS
        epochs = world.scenario.local_epochs or self.offers[client].epochs or self.obeys[client]
        known = samples_source is not Source.GUESS and (epochs or self.phase is not Phase.TRAIN)
        return Source.DECLARED if known else Source.GUESS

    @cached_property
    def _own_samples(self) -> Floats:
        declared, earlier = self.now.world.samples, self.now.history.samples
        fresh = {c: reply.samples for c, reply in self.replies.items() if not self.obeys[c]}
        if self.phase is not Phase.EVALUATE:
            return np.where(np.isnan(declared), _with(earlier, fresh), declared)
        # A client tests on other samples than it trains on. If it counts batches, it does so here.
        per_batch = declared / np.where(earlier > 0, earlier, np.nan)
        per_batch = _filled(np.where(per_batch <= CONFLICT, 1, per_batch), 1)
        tested = _with(np.full(earlier.size, np.nan), fresh) * per_batch
        return _first_known(tested, declared, earlier)

    @cached_property
    def _may_have_few_samples(self) -> Mask:
        # One that has answered without a count will tell no more the next time.
        unheard = np.isnan(self.now.history.upload_share)
        few: Mask = (np.isnan(self._own_samples) & unheard) | (self.phase is Phase.EVALUATE)
        return few

    def _load(self, least: bool) -> Load:
        now, model = self.now, self.now.model
        samples = np.where(least & self._may_have_few_samples, 1.0, self.samples)
        trained = np.where(self.obeys, self._ordered, self.passes(least) * samples)
        cycles = _with(trained * self._cycles_per_sample(least), self._metered)
        down, up = self._shrinkage
        expected_bits = _filled(now.history.download_share, 1, least) * model.bits * down
        downlink_bits = _with(expected_bits, {c: offer.bits for c, offer in self.offers.items()})
        uplink_bits = self._uplink_bits(downlink_bits / down, up, least)
        cycles += self._coding_cycles(downlink_bits, uplink_bits)
        return Load(cycles, downlink_bits, uplink_bits).usable()

    def _cycles_per_sample(self, least: bool) -> Floats:
        dense = CYCLES_PER_PARAMETER * self._parameters(least)
        return _first_known(self.now.world.cycles_per_sample, self._measured(least), dense)

    @cached_property
    def _shrinkage(self) -> tuple[Floats, Floats]:
        """Of each link's messages. Only training is coded."""
        now, ones = self.now, np.ones(self.now.world.count)
        if now.rates is None or self.phase is not Phase.TRAIN:
            return ones, ones
        down, up = (ones * now.model.shrinkage(rate) for rate in now.rates)
        for order in map(now.order_of, now.orders):
            down[order.client] = now.model.shrinkage(order.downlink_bits_per_value)
            up[order.client] = now.model.shrinkage(order.uplink_bits_per_value)
        return down, up

    def _coding_cycles(self, downlink_bits: Floats, uplink_bits: Floats) -> Floats:
        if self.now.rates is None or self.phase is not Phase.TRAIN:
            return np.zeros(downlink_bits.size)
        offered = {client: offer.coded_values for client, offer in self.offers.items()}
        decoded = _with(self._parameters(least=False), offered)
        encoded = _with(decoded, {c: reply.coded_values for c, reply in self.replies.items()})
        cycles = DECODING.cycles(decoded, downlink_bits) * (decoded > 0)
        return cycles + ENCODING.cycles(encoded, uplink_bits) * (encoded > 0)

    def _measured(self, least: bool) -> Floats:
        """Cycles per sample: each client's own, else the others', else NaN."""
        history = self.now.history
        fresh = {
            client: per_sample(reply, self._passes[client], self._worked[client])
            for client, reply in self.replies.items()
            if self.phase is Phase.TRAIN
        }
        measured = _filled(_with(history.cycles_per_sample, fresh), np.nan)
        # The others' work says little of one not yet heard, and CPU time varies from turn to turn.
        unsure = least & (np.isnan(history.upload_share) | (history.timed == 1))
        return np.where(unsure, 0 * measured, measured)

    def _parameters(self, least: bool) -> Floats:
        model, counts = self.now.model, {}
        for client, offer in self.offers.items():
            # A client that is sent no model, as in the first round of boosting, builds one.
            counts[client] = offer.parameters or self.replies.get(client, Reply(0)).parameters
            if least and not offer.parameters_known:
                counts[client] = 0
        usual = 0 if least and not model.parameters_known else model.parameters
        return _with(_filled(self.now.history.parameter_share, 1, least) * usual, counts)

    def _uplink_bits(self, downlink_bits: Floats, shrinkage: Floats, least: bool) -> Floats:
        """`downlink_bits` are as they would be without coding."""
        history, fresh = self.now.history, {c: reply.bits for c, reply in self.replies.items()}
        if self.phase is not Phase.TRAIN:
            return REPORT_BITS + _with(np.zeros(downlink_bits.size), fresh)
        if np.isnan(history.upload_share).all():
            prior_bits = self.now.world.scenario.uplink_bits or downlink_bits
            return _with(shrinkage * prior_bits, fresh)
        # An upload may shrink with the download. It needn't grow with it, as trees' don't.
        in_step = _filled(history.upload_share, np.nan, least) * downlink_bits
        plain_bits = np.fmin(in_step, _filled(history.upload_bits, np.nan, least))
        return _with(shrinkage * plain_bits, fresh)


def conflict(first: float | None, second: float | None) -> bool:
    """Whether two figures for one thing are far apart."""
    if first is None or second is None:
        return False
    return max(first, second) > CONFLICT * min(first, second)


def _counted(reply: Reply) -> float | None:
    return None if reply.cycles_source is Source.CPU_TIME else reply.cycles


def _typical(known: Floats, prior: float, least: bool = False) -> float:
    return float(known.min() if least else known.mean()) if known.size else prior


def _filled(own: Floats, prior: float, least: bool = False) -> Floats:
    """Each client's own value; else the mean, or the least, of the others'; else `prior`."""
    unknown = np.isnan(own)
    return np.where(unknown, _typical(own[~unknown], prior, least), own)


def _with(values: Floats, fresh: Mapping[int, float | None]) -> Floats:
    changed = values.copy()
    for client, value in fresh.items():
        if value is not None:
            changed[client] = value
    return changed


def _first_known(first: Floats, *others: Floats) -> Floats:
    return np.where(np.isnan(first), _first_known(*others), first) if others else first
