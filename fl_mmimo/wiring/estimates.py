"""Each client's work and upload, as far as the server knows them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fl_mmimo.cell.population import Population
from fl_mmimo.cell.presets import CYCLES_PER_PARAMETER
from fl_mmimo.cell.scenario import device_constants
from fl_mmimo.model.notes import warn
from fl_mmimo.model.problem import Floats
from fl_mmimo.rounds import messages
from fl_mmimo.rounds.messages import Download, Reply, find_number
from fl_mmimo.rounds.workload import Workload
from fl_mmimo.wiring.options import Options

LEAST_BITS = 8.0  # an empty first model still takes a message
REPORT_BITS = 1024.0  # an upload of metrics alone
PRIOR_SAMPLES = 100  # low, so that a blind guess drops nobody; replies correct it
FORWARD_SHARE = 1 / 3  # of the cycles of training


class Estimates:
    """Turns the model's size, the scenario and the replies so far into workloads."""

    def __init__(self, options: Options, population: Population) -> None:
        self._options, self._pool, self._cell = options, population, options.scenario
        self.download = Download(LEAST_BITS, 0, {})
        self.local_epochs: float | None = None  # as last seen in a config
        if self._cell.downlink_bits:
            warn("A training run measures its model, so the scenario's downlink_bits is ignored.")

    def assumptions(self) -> dict[str, Any]:
        """The figures behind the cycle counts, for run.json."""
        devices = device_constants(self._cell)
        return {
            "local_epochs": self._epochs() or 1.0,
            "cycles_per_sample": self._cycles_per_sample(),
            "alpha": devices.alpha,
        }

    def training(self, cohort_size: int) -> Workload:
        """A round of training on the current model."""
        bits = max(self.download.bits, LEAST_BITS)
        prior_share = self._cell.uplink_bits / bits if self._cell.uplink_bits else 1.0
        samples = self._pool.estimate("samples", self._cell.samples or PRIOR_SAMPLES)
        return Workload(
            scenario=self._cell,
            cohort_size=cohort_size,
            gain_db=self._pool.gain_db,
            samples=samples,
            cycles=self._cycles(samples, self._epochs() or 1.0),
            max_cpu_hz=self._pool.max_cpu_hz,
            downlink_bits=bits,
            uplink_bits=np.ceil(bits * self._pool.estimate("upload_share", prior_share) - 1e-3),
        )

    def after_replies(self, planned: Workload, replies: Mapping[int, Reply]) -> Workload:
        """Learn from the replies. Clients that sent none keep the work planned for them."""
        if self._epochs() is None:
            warn(
                "Computing is charged for one local epoch, as the config names none. Set "
                "local_epochs in the scenario."
            )
        state, samples, bits = self._pool.state, planned.samples.copy(), planned.uplink_bits.copy()
        blind = np.isnan(state["samples"]).all()
        loss_keys = [self._options.loss_key] if self._options.loss_key else messages.LOSS_KEYS
        for client, reply in replies.items():
            bits[client] = max(reply.bits, LEAST_BITS)
            state["upload_share"][client] = bits[client] / planned.downlink_bits
            if reply.samples is not None:
                samples[client] = state["samples"][client] = reply.samples
            elif np.isnan(state["samples"][client]):
                warn("Replies hold no sample count, so computing is a guess. Pass samples=[...].")
            if (loss := find_number(reply.metrics, loss_keys)) is not None:
                state["loss"][client] = loss
                state["loss_rms"][client] = find_number(reply.metrics, ["loss_rms"]) or loss
        if blind:  # the plan had nothing to go on, and the others' counts are the better guess
            samples = self._pool.estimate("samples", self._cell.samples or PRIOR_SAMPLES)
        cycles = self._cycles(samples, self._epochs() or 1.0)
        return replace(planned, samples=samples, cycles=cycles, uplink_bits=bits)

    def evaluation(self, download: Download, replies: Mapping[int, Reply]) -> Workload:
        """A download, a forward pass over the client's samples, and a short report."""
        workload = self.training(self._cell.clients_per_round)
        samples = workload.samples.copy()
        for client, reply in replies.items():
            samples[client] = samples[client] if reply.samples is None else reply.samples
        return replace(
            workload,
            samples=samples,
            cycles=self._cycles(samples, FORWARD_SHARE),
            downlink_bits=max(download.bits, LEAST_BITS),
            uplink_bits=np.full(samples.size, REPORT_BITS),
        )

    def _epochs(self) -> float | None:
        self.local_epochs = (
            find_number(self.download.config, messages.EPOCH_KEYS) or self.local_epochs
        )
        return self._cell.local_epochs or self.local_epochs

    def _cycles_per_sample(self) -> float:
        if self._cell.cycles_per_sample or self._cell.devices == "paper":
            return device_constants(self._cell).cycles_per_sample
        return CYCLES_PER_PARAMETER * self.download.parameters

    def _cycles(self, samples: Floats, passes: float) -> Floats:
        own = self._pool.cycles_per_sample
        return np.maximum(
            passes * samples * np.where(np.isnan(own), self._cycles_per_sample(), own), 1
        )
