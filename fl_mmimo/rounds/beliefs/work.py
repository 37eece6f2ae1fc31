"""Beliefs about each client's cycles, and the whole load that they make with its messages."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fl_mmimo.cell.hardware import Hardware
from fl_mmimo.cell.presets import CYCLES_PER_PARAMETER, FLOPS_PER_CYCLE
from fl_mmimo.cell.work_mix import DENSE, WorkMix, pays_beyond_flops, slowdown
from fl_mmimo.physics.problem import Floats
from fl_mmimo.rounds.beliefs.evidence import Evidence, filled, first_known, typical
from fl_mmimo.rounds.beliefs.mixes import Mixes
from fl_mmimo.rounds.beliefs.samples import Samples
from fl_mmimo.rounds.beliefs.traffic import Traffic
from fl_mmimo.rounds.efforts import counted_cycles
from fl_mmimo.rounds.history import per_sample
from fl_mmimo.rounds.messages import Source
from fl_mmimo.rounds.prices import Sizes
from fl_mmimo.rounds.situation import Situation
from fl_mmimo.rounds.turns import Phase, Work
from fl_mmimo.rounds.workload import Load, Workload


@dataclass(frozen=True, eq=False)
class Beliefs(Evidence):
    """The server's estimate of each client's work and bytes in one exchange."""

    @classmethod
    def of_pool(cls, now: Situation) -> "Beliefs":
        """Beliefs about every client's next turn of training."""
        return cls(now, Phase.TRAIN, {}, {}, whole_pool=True)

    @cached_property
    def samples(self) -> Samples:
        """The beliefs about samples."""
        return Samples(self)

    def workload(self, cohort_size: int, extends: bool) -> Workload:
        """The likeliest load of each client, and the least."""
        world = self.now.world
        return Workload(
            scenario=world.scenario,
            design=self.now.design,
            cohort_size=max(cohort_size, 1),
            extends=extends,
            clients=self.clients,
            gain_db=self.among(world.gain_db),
            hardware=self._hardware,
            load=self.likeliest,
            find_least=lambda: self._least,
            clock=self.now.clock(),
        )

    def work(self, workload: Workload) -> dict[int, Work]:
        """Each offered client's entries of a workload that these beliefs gave, with sources."""
        samples, load = self.samples, workload.load
        coding = np.minimum(self._traffic.coding_cycles(*load[1:]), load.cycles)
        columns = np.array([samples.per_pass, samples.passes, load.cycles, coding, *load[1:]])
        # The cycles of a turn that was lowered or cut short show how much of its work was done.
        flops = FLOPS_PER_CYCLE * (load.cycles - coding) / self._slowdown(least=False)
        counts, found = flops * np.array([self.all(1), *self._mix]), {}
        for client in self.offers:
            at, source = self.places[client], samples.source(client)
            sources = source, self._cycles_source(client, source)
            own = (float(f"{count:.13g}") for count in counts[:, at].tolist())
            found[client] = Work._make(
                [*columns[:, at].tolist(), *sources, *own, self._mixes.source(client)]
            )
        return found

    def sizes(self) -> Sizes:
        """Each client's work and message sizes, from which an order is priced."""
        samples = self.samples
        each = self._cycles_per_sample(least=False) * self._slowdown(least=False)
        obeys = samples.obedient()
        return Sizes(
            cycles_per_sample=np.where(obeys, each, 0.0),
            fixed_cycles=np.where(obeys, 0.0, samples.epochs * samples.held * each),
            values=self._traffic.parameters(least=False),
            downlink_bits=self.likeliest.downlink_bits,
            uplink_bits=self.likeliest.uplink_bits,
            rates=self.now.rates,
        )

    def typical_work(self) -> dict[str, float]:
        """The figures behind the cycle counts, typical of the pool, for run.json."""
        world, dense = self.now.world, CYCLES_PER_PARAMETER * self.now.model.parameters
        declared = world.cycles_per_sample[~np.isnan(world.cycles_per_sample)]
        figures = {
            "local_epochs": typical(self.samples.epochs, 1),
            "cycles_per_sample": dense + float((declared - dense).sum()) / world.count,
            "alpha": np.median(world.hardware.alpha),
        }
        # Noise in the last digit would have the file written anew in each round.
        return {name: float(f"{value:.12g}") for name, value in figures.items()}

    @cached_property
    def _traffic(self) -> Traffic:
        return Traffic(self)

    @cached_property
    def likeliest(self) -> Load:
        """The load that each client most probably has."""
        return self._load(least=False)

    @cached_property
    def _least(self) -> Load:
        return self._load(least=True)

    @cached_property
    def _hardware(self) -> Hardware:
        return Hardware(*map(self.among, self.now.world.hardware))

    @cached_property
    def _mixes(self) -> Mixes:
        flops = FLOPS_PER_CYCLE * np.maximum(self._cycles_of_flops(least=False), 1)
        per_sample = FLOPS_PER_CYCLE * self._cycles_per_sample(least=False)
        return Mixes(self, flops, per_sample, self._traffic.parameters(least=False))

    @cached_property
    def _mix(self) -> WorkMix:
        return self._mixes.mix()

    def _slowdown(self, least: bool) -> Floats:
        """Each device's cycles for its client's work, over those of the FLOPs alone."""
        mix = DENSE  # any will do for devices that pay only for FLOPs
        if pays_beyond_flops(self._hardware).any():
            mix = self._mixes.mix(least=True) if least else self._mix
        factor: Floats = np.maximum(slowdown(self._hardware, mix), 1e-9)
        return factor

    def _cycles_of_flops(self, least: bool) -> Floats:
        cycles = self.samples.trained(least) * self._cycles_per_sample(least)
        return self.updated(cycles, self._metered)

    def _load(self, least: bool) -> Load:
        cycles = self._cycles_of_flops(least) * self._slowdown(least)
        bits = self._traffic.bits(least)
        if self._traffic.coded:
            cycles = cycles + self._traffic.coding_cycles(*bits)
        return Load(cycles, *bits).usable()

    @cached_property
    def _metered(self) -> dict[int, float]:
        """The measured cycles of the replies that are charged by them.

        Those are the clients that declare no cycles, and those that have ignored an order.
        """
        declared, samples, charged = self.now.world.cycles_per_sample, self.samples, {}
        for client, reply in self.replies.items():
            at = self.places[client]
            ignored = not (math.isnan(samples.ordered[at]) or samples.in_one_pass[at])
            counted = ignored and counted_cycles(reply) is not None
            if reply.cycles is not None and (counted or math.isnan(declared[client])):
                charged[client] = reply.cycles
        return charged

    def _cycles_source(self, client: int, samples_source: Source) -> Source:
        world = self.now.world
        if math.isnan(world.cycles_per_sample[client]) or client in self._metered:
            return self.replies[client].cycles_source if client in self.replies else Source.GUESS
        passes_known = (
            not self.training
            or world.scenario.local_epochs
            or self.offers[client].epochs
            or self.samples.in_one_pass[self.places[client]]
        )
        known = passes_known and samples_source is not Source.GUESS
        return Source.DECLARED if known else Source.GUESS

    def _cycles_per_sample(self, least: bool) -> Floats:
        declared, known = self.among(self.now.world.cycles_per_sample), self.known
        if not np.isnan(declared).any():
            return declared
        measured = self._measured_per_sample
        if least:  # the others' work says little of one not yet heard, and CPU time varies
            measured = np.where(np.isnan(known.upload_share) | (known.timed == 1), 0, 1) * measured
        dense = CYCLES_PER_PARAMETER * self._traffic.parameters(least)
        return first_known(declared, measured, dense)

    @cached_property
    def _measured_per_sample(self) -> Floats:
        """Each client's own cycles per sample, else the others' mean, else NaN."""
        samples, fresh = self.samples, {}
        for client, reply in self.replies.items() if self.training else ():
            at = self.places[client]
            fresh[client] = per_sample(reply, samples.passes[at], samples.per_pass[at])
        return filled(self.updated(self.known.cycles_per_sample, fresh), np.nan)
