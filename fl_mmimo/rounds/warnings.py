"""The notes that a round calls for: who was left out, what ran late, and what was estimated."""

import math
from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fl_mmimo.cell.devices import TIMED_CPU_HZ, note_estimated_counts
from fl_mmimo.cell.scenario import deadline_of, has_paper_cpu, states_deadline
from fl_mmimo.cell.scenario_checks import (
    REAL_CYCLES_PER_ROUND,
    REAL_CYCLES_PER_SAMPLE,
    note_paper_cpu,
)
from fl_mmimo.common.notes import warn
from fl_mmimo.rounds.history import Situation
from fl_mmimo.rounds.model_size import Download
from fl_mmimo.rounds.turns import Exchange, Outcome, Source, Work

SPARSE = 0.1  # the share of an array's values that aren't zero
FAR_EXTENDED = 100  # times the deadline


def on_model(before: Download, model: Download) -> None:
    """Note a model that has grown from one round to the next only by its type."""
    if model.in_float64 and model.parameters == before.parameters and model.bits > before.bits:
        warn(
            "float64",
            "Aggregation has turned the model into float64, as FedAdam and SecAgg+ do, so the "
            "download is charged at its new size. Cast the aggregate back to avoid that.",
            f"It grew from {before.bits / 8e6:.3g} to {model.bits / 8e6:.3g} MB.",
        )


def on_upload(arrays: Collection[NDArray[Any]], offered: Download) -> None:
    """Note an uncoded upload that takes far more bits than its sender probably meant."""
    floats = [each for each in arrays if each.dtype.kind == "f"]
    values, wide = sum(a.size for a in floats), sum(a.size for a in floats if a.itemsize == 8)
    if 2 * wide > values and offered.parameters and not offered.in_float64:
        warn(
            "float64",
            "Clients upload float64 for a narrower model, as numpy's arithmetic easily makes it, "
            "and are charged 64 bits a value. If that wasn't meant, cast the update back.",
        )
    if 0 < sum(np.count_nonzero(each != 0) for each in floats) <= SPARSE * values:
        warn(
            "sparse-upload",
            "An upload is mostly zeros, and is charged whole, as it was sent. If only the rest is "
            "meant to travel, upload those values with their indices, or in a loop give bits=.",
        )


def on_training(now: Situation, exchange: Exchange, summed: bool) -> None:
    """Note what a user should know of a settled exchange of training."""
    world = now.world
    for turn in exchange.turns:
        if turn.outcome in (Outcome.DROPPED, Outcome.LATE):
            first = f"Client {world.name(turn.client)!r} in round {world.round} was the first."
            _on_deadline(turn.outcome, deadline_of(world.scenario), first)
        if has_paper_cpu(world.scenario) and is_real_work(turn.work):
            note_paper_cpu()
        if turn.work.cycles_source is Source.CPU_TIME:
            warn(
                "cpu-time",
                f"CPU time is charged as work, at {TIMED_CPU_HZ / 1e9:g} GHz. It includes loading "
                "data and compiling, differs between runs and machines, and can be many times "
                "too low for code that uses vector instructions, as numpy does.",
            )
    on_extension(now, exchange)
    if summed:
        warn(
            "summed-updates",
            "The updates arrive as one sum, as under SecAgg. No dropout or battery can take a "
            "client out of it, so all that answer count as trained and are charged in full. The "
            "protocol's other exchanges are hidden from a strategy, and aren't charged.",
        )


def on_estimates(now: Situation, exchange: Exchange) -> None:
    """Note an exchange in which a device has paid for estimated activations or updates."""
    estimated = [t.client for t in exchange.turns if t.work.counts_source is Source.ESTIMATED]
    if estimated and now.world.hardware.among(estimated).pays_beyond_flops:
        note_estimated_counts()


def on_extension(now: Situation, exchange: Exchange) -> None:
    """Note an exchange whose stated deadline has been extended beyond all measure."""
    scenario = now.world.scenario
    if states_deadline(scenario) and exchange.latency_s > FAR_EXTENDED * deadline_of(scenario):
        warn(
            "far-extended",
            f"Rounds are extended to over {FAR_EXTENDED} times the deadline.",
            f"Round {now.world.round} took up to {exchange.latency_s:.3g} s.",
        )


def is_real_work(work: Work) -> bool:
    """Whether these cycles are a real processor's, and not the paper's few a sample."""
    if math.isnan(work.samples):
        return work.cycles > REAL_CYCLES_PER_ROUND
    return work.coding_cycles > 0 or work.cycles > REAL_CYCLES_PER_SAMPLE * max(work.samples, 1)


def _on_deadline(outcome: Outcome, deadline_s: float, first: str) -> None:
    if outcome is Outcome.DROPPED:
        warn(
            "dropped",
            f"Clients that can't meet the deadline of {deadline_s:g} s are dropped, which changes "
            "what is learnt. To keep them, set deadline_s='auto' or on_infeasible='extend'.",
            first,
        )
    else:
        warn(
            "late",
            "A reply showed more work than the deadline allows. Such updates are aggregated and "
            "charged in full, and their rounds run late.",
            first,
        )
