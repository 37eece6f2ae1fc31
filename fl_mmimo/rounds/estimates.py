"""Estimates of the clients' next turns, which guide plans and prices.

They come from what is declared, else from a client's last turn, else from the other clients'. Only
a client that never answers is charged by them.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from fl_mmimo.cell.devices import CYCLES_PER_PARAMETER, DENSE_MIX, FLOPS_PER_CYCLE, Hardware
from fl_mmimo.cell.scenario import charges_downloads
from fl_mmimo.compression.costs import DECODING, ENCODING
from fl_mmimo.physics.problem import Floats, Ints, Mask
from fl_mmimo.rounds.analog import SIDE_BITS
from fl_mmimo.rounds.history import Known, Situation
from fl_mmimo.rounds.model_size import Download
from fl_mmimo.rounds.prices import Sizes
from fl_mmimo.rounds.turns import Phase, Source, Work
from fl_mmimo.rounds.workload import Load, Workload

PRIOR_SAMPLES = 100.0
FORWARD_SHARE = 1 / 3  # of the work of training
REPORT_BITS = 1024.0  # an upload of metrics alone


@dataclass(frozen=True, eq=False)
class Estimates:
    """Each client's likeliest samples, work and bits in one exchange.

    Arrays have an entry for each of `clients`.
    """

    now: Situation
    phase: Phase = Phase.TRAIN
    offers: Mapping[int, Download] = field(default_factory=dict)
    whole_pool: bool = True
    of_others: Callable[[Floats], Any] = np.mean  # what stands for a figure that a client lacks

    @cached_property
    def clients(self) -> Ints:
        """The whole pool, or only the exchange's clients and those that estimates are made from."""
        if self.whole_pool:
            return np.arange(self.now.world.count)
        return self.now.history.asked_or([*self.offers, *self.now.orders])

    @cached_property
    def known(self) -> Known:
        """The records of these clients' earlier turns."""
        return self.now.history.among(self.clients)

    def place(self, client: int) -> int:
        """Where a client stands in the arrays."""
        return int(self.clients.searchsorted(client))

    @cached_property
    def own_samples(self) -> Floats:
        """The samples that each client holds, or NaN where nothing is known of them."""
        return _first_known(self._among(self.now.world.samples), self.known.samples)

    @cached_property
    def held_samples(self) -> Floats:
        """Each client's own samples, or else the mean of those clients that have data."""
        if not (unknown := np.isnan(self.own_samples)).any():
            return self.own_samples
        pool = self.now.world.samples.copy()
        pool[self.clients] = self.own_samples
        with_data = pool[pool > 0]
        return np.where(
            unknown, with_data.mean() if with_data.size else PRIOR_SAMPLES, self.own_samples
        )

    def workload(self, cohort_size: int, overtime_price_w: float | None, extends: bool) -> Workload:
        """Each client's likeliest load, and the part of it that is certain."""
        world = self.now.world
        return Workload(
            now=self.now,
            cohort_size=max(cohort_size, 1),
            overtime_price_w=overtime_price_w,
            extends=extends,
            clients=self.clients,
            gain_db=self._among(world.gain_db),
            hardware=self._hardware,
            load=self._load(self._flops),
            find_certain=self._certain_load,
        )

    def work_of(self, client: int) -> Work:
        """The work of a client that was sent the model and never answered.

        If no work is declared and nobody has answered yet, its computing isn't charged.
        """
        at = self.place(client)
        is_declared = not np.isnan(self.now.world.cycles_per_sample[client])
        is_told = is_declared or not np.isnan(self.known.cycles_per_sample).all()
        flops, (activations, updates) = self._flops.item(at) * is_told, self._mix
        samples, source = self._ordered.item(at), Source.ORDERED
        if np.isnan(samples):
            samples = self.held_samples.item(at)
            source = Source.DECLARED if samples == self.now.world.samples[client] else Source.GUESS
        is_seen = not np.isnan(self.known.activations_per_flop).all()
        return Work(
            samples=samples,
            downlink_bits=self._received_bits.item(at),
            uplink_bits=self._uplink_bits.item(at),
            flops=flops,
            activations=flops * activations.item(at),
            parameter_updates=flops * updates.item(at),
            samples_source=source,
            cycles_source=Source.GUESS,
            counts_source=Source.GUESS if is_seen or not flops else Source.ESTIMATED,
        )

    def sizes(self) -> Sizes:
        """Each client's work and message sizes, from which an order is priced."""
        each = self._cycles(FLOPS_PER_CYCLE * self._cycles_per_sample)
        load, obeys = self._load(self._flops), self._obeys
        return Sizes(
            cycles_per_sample=np.where(obeys, each, 0.0),
            fixed_cycles=np.where(obeys, 0.0, self._epochs * self.held_samples * each),
            values=self._parameters,
            downlink_bits=load.downlink_bits,
            uplink_bits=load.uplink_bits,
            rates=self.now.rates,
        )

    def typical_work(self) -> dict[str, float]:
        """The pool's mean epochs and cycles per sample, and its median alpha, for run.json."""
        figures = {
            "local_epochs": self._epochs.mean(),
            "cycles_per_sample": self._cycles_per_sample.mean(),
            "alpha": np.median(self._hardware.alpha),
        }
        return {name: float(f"{value:.12g}") for name, value in figures.items()}

    @property
    def _training(self) -> bool:
        return self.phase is Phase.TRAIN

    def _among(self, of_pool: Floats) -> Floats:
        return of_pool if self.whole_pool else of_pool[self.clients]

    def _all(self, value: float) -> Floats:
        return np.full(self.clients.size, value, dtype=float)

    def _filled(self, own: Floats, prior: float) -> Floats:
        """Each client's own value, else that which the others suggest, else `prior`."""
        if not (unknown := np.isnan(own)).any():
            return own
        return np.where(unknown, prior if unknown.all() else self.of_others(own[~unknown]), own)

    def _updated(self, values: Floats, fresh: Mapping[int, float | None]) -> Floats:
        """`values`, with the entries of these clients replaced. None replaces nothing."""
        if given := {client: value for client, value in fresh.items() if value is not None}:
            values = values.copy()
            values[self.clients.searchsorted(list(given))] = list(given.values())
        return values

    @cached_property
    def _hardware(self) -> Hardware:
        hardware = self.now.world.hardware
        return hardware if self.whole_pool else hardware.among(self.clients)

    @cached_property
    def _epochs(self) -> Floats:
        """Each client's passes in a turn without an order, in units of a pass of training."""
        if not self._training:
            return self._all(FORWARD_SHARE)
        if declared := self.now.world.scenario.local_epochs:
            return self._all(declared)
        usual, told = self.now.model.epochs or 1.0, {c: o.epochs for c, o in self.offers.items()}
        return self._filled(self._updated(usual * self.known.epoch_share, told), usual)

    @cached_property
    def _obeys(self) -> Mask:
        """Who is expected to obey an order: as it did before, or else as most others did."""
        ignores = self.known.ignores_orders
        return np.asarray(ignores == 0 if self.now.history.most_ignore_orders else ignores != 1)

    @cached_property
    def _ordered(self) -> Floats:
        """The samples of each client's order, or NaN if it has none that it will obey."""
        now = self.now
        if not (self._training and (now.orders or now.samples_for_all)):
            return self._all(np.nan)
        counts = {client: order.samples for client, order in now.orders.items()}
        ordered = self._updated(self._all(now.samples_for_all or np.nan), counts)
        return np.where(self._obeys, ordered, np.nan)

    @cached_property
    def _parameters(self) -> Floats:
        usual = self._filled(self.known.parameter_share, 1) * self.now.model.parameters
        return self._updated(usual, {c: offer.parameters for c, offer in self.offers.items()})

    @cached_property
    def _cycles_per_sample(self) -> Floats:
        """Declared, else measured, else the others' mean. Before any reply, a dense model's."""
        declared = self._among(self.now.world.cycles_per_sample)
        if not np.isnan(declared).any():
            return declared
        measured = self._filled(self.known.cycles_per_sample, np.nan)
        return _first_known(
            _first_known(declared, measured), CYCLES_PER_PARAMETER * self._parameters
        )

    @cached_property
    def _flops(self) -> Floats:
        samples = _first_known(self._ordered, self._epochs * self.held_samples)
        return FLOPS_PER_CYCLE * self._cycles_per_sample * samples

    @cached_property
    def _mix(self) -> tuple[Floats, Floats]:
        """Each client's activations and parameter updates per FLOP."""
        activations = self._filled(self.known.activations_per_flop, float(DENSE_MIX.activations))
        # A model that uses each parameter many times on a sample has so many fewer updates.
        density = (
            CYCLES_PER_PARAMETER * self._parameters / np.maximum(self._cycles_per_sample, 1e-9)
        )
        usual = DENSE_MIX.parameter_updates * np.minimum(density, 1)
        updates = _first_known(self._filled(self.known.updates_per_flop, np.nan), usual)
        return activations, updates * self._training

    def _cycles(self, flops: Floats) -> Floats:
        if not self._hardware.pays_beyond_flops:
            return self._hardware.cycles_per_flop * flops
        return self._hardware.cycles(flops, *(flops * each for each in self._mix))

    @cached_property
    def _coded_shares(self) -> tuple[Floats | float, Floats | float]:
        """The coded size over the uncoded size, for each client's download and its upload."""
        now = self.now
        if now.rates is None or not self._training:
            return 1.0, 1.0
        down, up = (self._all(now.model.shrinkage(rate)) for rate in now.rates)
        for order in map(now.order_of, now.orders):
            down[at := self.place(order.client)] = now.model.shrinkage(
                order.downlink_bits_per_value
            )
            up[at] = now.model.shrinkage(order.uplink_bits_per_value)
        return down, up

    @cached_property
    def _downlink_bits(self) -> Floats:
        usual = (
            self._filled(self.known.download_share, 1) * self.now.model.bits * self._coded_shares[0]
        )
        return self._updated(usual, {client: offer.bits for client, offer in self.offers.items()})

    @cached_property
    def _received_bits(self) -> Floats:
        """The downloads that will be charged, which clients may state."""
        usual = float(charges_downloads(self.now.world.scenario))
        share = self._filled(self.known.received_share, usual) if self._training else usual
        return share * self._downlink_bits

    @cached_property
    def _uplink_bits(self) -> Floats:
        if not self._training:
            return self._all(REPORT_BITS)
        (down, up), known = self._coded_shares, self.known
        uncoded_bits = self._downlink_bits / down
        if np.isnan(known.upload_share).all():
            declared_bits = SIDE_BITS if self.now.analog else self.now.world.scenario.uplink_bits
            return up * (self._all(declared_bits) if declared_bits else uncoded_bits)
        # An upload may shrink with the download. It needn't grow with it, as trees' don't.
        in_step = self._filled(known.upload_share, np.nan) * np.maximum(uncoded_bits, 1)
        bits: Floats = up * np.fmin(in_step, self._filled(known.upload_bits, np.nan))
        return bits

    def _load(self, flops: Floats) -> Load:
        cycles, uplink_bits = self._cycles(flops), self._uplink_bits
        if self.now.rates and self._training:
            offered = {client: offer.coded_values for client, offer in self.offers.items()}
            values = self._updated(self._parameters, offered)
            coding = DECODING.cycles(values, self._downlink_bits) + ENCODING.cycles(
                values, uplink_bits
            )
            cycles = cycles + coding * (values > 0)
        return Load(cycles, self._received_bits, uplink_bits).usable()

    def _certain_load(self) -> Load:
        """The least load of any other client, without work that isn't declared or its own."""
        known, world, least = self.known, self.now.world, replace(self, of_others=np.min)
        has_samples = ~(np.isnan(self.own_samples) & np.isnan(self._ordered))
        is_declared = ~np.isnan(self._among(world.cycles_per_sample)) & has_samples
        is_certain = is_declared | (known.timed == 0)
        if self.phase is Phase.EVALUATE:  # the test set's size is unknown
            is_certain[:] = False
        load = least._load(least._flops * is_certain)
        if not self._hardware.pays_beyond_flops:
            return load
        # Until a client has answered, its activations and updates are an estimate too.
        beyond = least._cycles(least._flops) - self._hardware.cycles_per_flop * least._flops
        unheard = is_declared & is_certain & np.isnan(known.timed)
        return load._replace(cycles=load.cycles - beyond * unheard).usable()


def _first_known(first: Floats, second: Floats) -> Floats:
    return np.where(np.isnan(first), second, first)
