"""The notes that an exchange calls for: guesses, and figures that contradict each other."""

import math

from fl_mmimo.cell.hardware import Hardware
from fl_mmimo.cell.presets import FLOPS_PER_CYCLE, TIMED_CPU_HZ
from fl_mmimo.cell.scenario import deadline_of, has_paper_cpu
from fl_mmimo.cell.scenario_checks import (
    REAL_CYCLES_PER_ROUND,
    REAL_CYCLES_PER_SAMPLE,
    note_paper_cpu,
)
from fl_mmimo.cell.work_mix import note_estimate, pays_beyond_flops
from fl_mmimo.common.notes import warn
from fl_mmimo.rounds.advice import Advice
from fl_mmimo.rounds.efforts import conflict
from fl_mmimo.rounds.messages import Download, Reply, Source
from fl_mmimo.rounds.situation import Situation
from fl_mmimo.rounds.turns import HEARD, LEFT_OUT, Exchange, Outcome, Turn, Work

FAR_EXTENDED = 100


def on_model(before: Download, model: Download) -> None:
    """Note a model that has grown from one round to the next only by its type."""
    if model.in_float64 and model.parameters == before.parameters and model.bits > before.bits:
        warn(
            "Aggregation has turned the model into float64, as FedAdam and SecAgg+ do, so the "
            "download is charged at its new size. Cast the aggregate back to avoid that.",
            f"It grew from {before.bits / 8e6:.3g} to {model.bits / 8e6:.3g} MB.",
        )


def on_training(now: Situation, exchange: Exchange, summed: bool, advice: Advice) -> None:
    """Note what a user should know of a settled exchange."""
    for turn in exchange.turns:
        if turn.outcome not in LEFT_OUT:
            who = f"Client {now.world.name(turn.client)!r} in round {now.world.round}"
            _on_cycles(now, turn, who, advice)
            if turn.reply and turn.order.samples:
                _on_order(turn, turn.reply, who, advice)
            if turn.reply and turn.effort.trained_samples is None:
                _on_usual_turn(now, turn, who)
            _on_outcome(turn, who)
    on_extension(now, exchange)
    if summed:
        warn(
            "The updates arrive as one sum, as under SecAgg. No dropout or battery can take a "
            "client out of it, so all that answer count as trained and are charged in full. The "
            "protocol's other exchanges are hidden from a strategy, and aren't charged."
        )


def on_estimates(now: Situation, exchange: Exchange) -> None:
    """Note an exchange in which a device has paid for estimated activations or updates."""
    cohort = set(exchange.cohort)
    estimated = [t.client for t in exchange.turns if t.done.counts_source is Source.ESTIMATED]
    hardware = Hardware(
        *(each[list(cohort.intersection(estimated))] for each in now.world.hardware)
    )
    if pays_beyond_flops(hardware).any():
        note_estimate()


def on_extension(now: Situation, exchange: Exchange) -> None:
    """Note an exchange whose deadline has been extended beyond all measure."""
    if exchange.deadline_s > FAR_EXTENDED * deadline_of(now.world.scenario):
        warn(
            f"Rounds are extended to over {FAR_EXTENDED} times the deadline.",
            f"Round {now.world.round} took up to {exchange.deadline_s:.3g} s.",
        )


def is_real_work(work: Work) -> bool:
    """Whether these cycles are a real processor's, and not the paper's few a sample."""
    if math.isnan(work.samples):
        return work.cycles > REAL_CYCLES_PER_ROUND
    samples = max(work.samples * work.passes, 1)
    return work.coding_cycles > 0 or work.cycles > REAL_CYCLES_PER_SAMPLE * samples


def _on_cycles(now: Situation, turn: Turn, who: str, advice: Advice) -> None:
    if has_paper_cpu(now.world.scenario) and is_real_work(turn.done):
        note_paper_cpu()
    if not math.isnan(now.world.cycles_per_sample[turn.client]):
        _on_declared(now, turn, who)
    elif turn.reply and turn.reply.cycles is None:
        _on_guessed(turn, advice)
    elif turn.done.cycles_source is Source.CPU_TIME:
        warn(
            f"As {advice.meter} saw no training by torch, it charges CPU time, at "
            f"{TIMED_CPU_HZ / 1e9:g} GHz. That includes loading data and compiling, which can take "
            "JAX and Keras many times as long as training, and it differs between runs and "
            f"machines. For a count that repeats, {advice.report_flops}; fl_mmimo.flops_of counts "
            "JAX and Keras."
        )


def _on_usual_turn(now: Situation, turn: Turn, who: str) -> None:
    if turn.done.cycles_source not in (Source.DECLARED, Source.GUESS):
        return
    epochs, told = now.world.scenario.local_epochs, turn.offered.epochs
    if not (epochs or told):
        warn(
            "A client's turn names no local epochs, so it is charged as many as others were "
            "told, or one. Set local_epochs in the scenario."
        )
    if conflict(epochs, told):
        warn(
            "The scenario's local_epochs is charged, though the config names another number.",
            f"{who} was told {told:g}, not {epochs:g}.",
        )
    if turn.done.samples_source is Source.GUESS:
        warn("Replies hold no sample count, so the samples are a guess. Pass samples=[...].")
    elif conflict(turn.done.samples, turn.effort.held_samples):
        warn(
            "The declared samples are charged, though replies give other counts. Many apps report "
            "their batches.",
            f"{who} reported {turn.effort.held_samples:g}, not {turn.done.samples:g}.",
        )


def _on_order(turn: Turn, reply: Reply, who: str, advice: Advice) -> None:
    count = reply.samples if reply.trained_samples is None else reply.trained_samples
    if not turn.effort.obeyed and turn.effort.held_samples != 0:
        shown = [f"counted {count:g} samples"] if count is not None else []
        shown += [f"took {reply.cycles:.3g} cycles"] if reply.cycles is not None else []
        warn(
            f"A client ignored its order, and is charged for what it did. To obey, {advice.obey}.",
            f"{who} was to train on {turn.order.samples}, and {' and '.join(shown)}.",
        )
    elif count is None and reply.cycles is None:
        warn(
            "Replies show neither samples nor cycles, so it is a guess that clients obey their "
            f"orders. To measure their work, {advice.measure}."
        )


def _on_declared(now: Situation, turn: Turn, who: str) -> None:
    for_all = now.world.scenario.cycles_per_sample
    if for_all and conflict(turn.offered.parameters, now.model.parameters):
        warn(
            "Clients get models of other sizes than the server's, but the scenario's "
            "cycles_per_sample is charged to all. Give each its own in a client table."
        )
    declared = turn.done.flops / FLOPS_PER_CYCLE
    if turn.reply and turn.outcome in HEARD and conflict(declared, turn.reply.cycles):
        warn(
            "The declared cycles per sample are charged, though the clients measure other work. "
            "Leave them out to charge what is measured.",
            f"{who} gave {turn.reply.cycles:.3g} cycles ({turn.reply.cycles_source}), not "
            f"{declared:.3g}.",
        )


def _on_guessed(turn: Turn, advice: Advice) -> None:
    warn(
        "Computing is a guess from the model's size, and far too low for convolutions, sequences, "
        f"frozen layers or unnamed epochs. To measure it, {advice.measure}; or set "
        "cycles_per_sample in the scenario."
    )
    if not turn.offered.parameters_known:
        warn(
            "The model's parameters can't be counted from its arrays, which are packed or seem to "
            "hold it twice."
        )


def _on_outcome(turn: Turn, who: str) -> None:
    if turn.outcome is Outcome.LATE:
        warn(
            "A reply showed more work than the deadline allows. Such updates are aggregated and "
            "charged in full, and their rounds run late.",
            f"{who} was the first.",
        )
