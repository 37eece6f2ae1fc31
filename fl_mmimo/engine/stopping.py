"""When a run should end, and what to call its end."""

from collections import Counter

from fl_mmimo.common.errors import FlMmimoError
from fl_mmimo.common.notes import warn
from fl_mmimo.engine.options import Options
from fl_mmimo.records.ledger import Ledger, at_least, held_accuracies
from fl_mmimo.rounds.turns import Outcome, Phase

MAX_IDLE_ROUNDS = 10
# These end by themselves, or are the strategy's own decision.
_NO_FAULT = (Outcome.BATTERY, Outcome.EXHAUSTED, Outcome.DISCARDED)


def reason_to_stop(options: Options, ledger: Ledger, awaits_central: bool) -> str | None:
    """Why no further round should run, if there is a reason."""
    if not ledger.rounds:
        return None
    last, target = ledger.rounds[-1], options.target_accuracy
    per_cent = ledger.settings.get("accuracy_in_per_cent", False)
    if (
        target
        and last["accuracy"] is not None
        and at_least(_held(ledger, options.hold), target, per_cent)
    ):
        if not awaits_central:
            return "reached the target accuracy"
        warn(
            "Federated evaluation reached the target first, but the run went on, as central "
            "evaluation decides."
        )
    if options.energy_budget_j and ledger.energy_j >= options.energy_budget_j:
        return "spent the energy budget"
    return None if last["alive"] else "every battery is flat"


def _held(ledger: Ledger, hold: int) -> float | None:
    latest_first = ledger.rounds[:: -len(ledger.schemes)]  # all schemes share the accuracy
    return next((mean for _, mean in held_accuracies(latest_first, hold)), None)


def qualified(status: str, ledger: Ledger) -> str:
    """A run's status, with a remark if nobody trained in most of its rounds."""
    rows = ledger.rows_of()
    idle = sum(not row["trained"] for row in rows)
    if idle <= len(rows) / 2:
        return status
    return f"{status}, but nobody trained in {idle} of {len(rows)} rounds"


def check_progress(ledger: Ledger) -> None:
    """Tell of a round in which nobody trained, and refuse to go on like that."""
    last = ledger.rounds[-1]
    if last["trained"]:
        return
    why = _outcomes_since(ledger, last["round"])
    warn("Nobody trained in at least one round.", _in_words(why, last["round"]))
    recent = ledger.rounds[-MAX_IDLE_ROUNDS * len(ledger.schemes) :]
    idle = {row["round"] for row in recent if not row["trained"]}
    if len(idle) < MAX_IDLE_ROUNDS or not last["alive"]:
        return
    if _outcomes_since(ledger, min(idle)).keys().isdisjoint(_NO_FAULT):
        raise FlMmimoError(
            f"Nobody has trained for {MAX_IDLE_ROUNDS} rounds. {_in_words(why, last['round'])} "
            "See the ledger, then lengthen deadline_s or repair the clients."
        )


def _outcomes_since(ledger: Ledger, round_: int) -> Counter[str]:
    outcomes, lead = Counter[str](), ledger.schemes[0]
    for row in reversed(ledger.clients):
        if row["round"] < round_:
            break
        if (row["design"], row["method"], row["phase"]) == (*lead, Phase.TRAIN):
            outcomes[row["outcome"]] += 1
    return outcomes


def _in_words(outcomes: Counter[str], round_: int) -> str:
    counts = ", ".join(f"{count} {outcome}" for outcome, count in sorted(outcomes.items()))
    return f"In round {round_}: {counts or 'nobody was chosen'}."
