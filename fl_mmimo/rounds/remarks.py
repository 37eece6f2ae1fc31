"""The notes that an exchange calls for: guesses, and figures that contradict each other."""

import numpy as np

from fl_mmimo.model.notes import warn
from fl_mmimo.rounds.beliefs import CONFLICT, Situation
from fl_mmimo.rounds.messages import Download
from fl_mmimo.rounds.turns import LEFT_OUT, Exchange, Outcome, Source, Turn


def on_model(before: Download, model: Download) -> None:
    """About the model, as it goes from one round to the next."""
    if model.in_float64 and model.parameters == before.parameters and model.bits > before.bits:
        warn(
            "The strategy has turned the model into float64, as FedAdam and QFedAvg do, so the "
            "download is charged at its new size. Cast the aggregate back to avoid that.",
            f"It grew from {before.bits / 8e6:.3g} to {model.bits / 8e6:.3g} MB.",
        )


def on_training(now: Situation, exchange: Exchange, summed: bool) -> None:
    """About a settled exchange."""
    for turn in exchange.turns:
        if turn.outcome not in LEFT_OUT:
            who = f"Client {now.world.name(turn.client)!r} in round {now.world.round}"
            _on_work(now, turn, who)
            _on_outcome(turn, who)
    if summed:
        warn(
            "The updates arrive as one sum, as under SecAgg. No dropout or battery can take a "
            "client out of it, so all that answer count as trained and are charged in full. The "
            "protocol's other exchanges are hidden from a strategy, and aren't charged."
        )


def _on_work(now: Situation, turn: Turn, who: str) -> None:
    cell, offer = now.world.scenario, turn.offered
    if not (cell.local_epochs or offer.epochs):
        warn(
            "A client's config names no local epochs, so it is charged as many as others were "
            "told, or one. Set local_epochs in the scenario."
        )
    if _conflict(cell.local_epochs, offer.epochs):
        warn(
            "The scenario's local_epochs is charged, though the config names another number.",
            f"{who} was told {offer.epochs:g}, not {cell.local_epochs:g}.",
        )
    if np.isnan(now.world.cycles_per_sample[turn.client]):
        if not offer.parameters_known:
            warn(
                "The model's parameters can't be counted from its arrays, which are packed or seem "
                "to hold it twice, so computing is a guess. Set cycles_per_sample in the scenario."
            )
    elif cell.cycles_per_sample and _conflict(offer.parameters, now.model.parameters):
        warn(
            "Clients get models of other sizes than the server's, but the scenario's "
            "cycles_per_sample is charged to all. Give each its own in a client table."
        )
    if turn.reply is None:
        return
    if turn.done.samples_source is Source.GUESS:
        warn("Replies hold no sample count, so computing is a guess. Pass samples=[...].")
    elif _conflict(turn.done.samples, turn.reply.samples):
        warn(
            "The declared samples are charged, though replies give other counts. Many apps report "
            "their batches.",
            f"{who} reported {turn.reply.samples:g}, not {turn.done.samples:g}.",
        )


def _on_outcome(turn: Turn, who: str) -> None:
    if turn.outcome is Outcome.LATE:
        warn(
            "A reply showed more work than the deadline allows. Such updates are aggregated and "
            "charged in full, and their rounds run late.",
            f"{who} was the first.",
        )


def _conflict(first: float | None, second: float | None) -> bool:
    if first is None or second is None:
        return False
    return max(first, second) > CONFLICT * min(first, second)
