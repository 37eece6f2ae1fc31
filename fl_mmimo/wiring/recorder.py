"""Keep the ledger and the run folder up to date, and say when a run should end."""

from collections.abc import Mapping, Sequence
from typing import Any

from fl_mmimo.cell.population import Population
from fl_mmimo.model.errors import FlMmimoError
from fl_mmimo.model.notes import warn
from fl_mmimo.records import folder, rows
from fl_mmimo.records.ledger import Ledger
from fl_mmimo.rounds.planning import Exchange
from fl_mmimo.wiring.options import Options

MAX_IDLE_ROUNDS = 10


class Recorder:
    """The folder is checked at once, and created when the first round begins."""

    def __init__(self, options: Options) -> None:
        self._options = options
        self.ledger = Ledger(options.settings(), folder=options.out)
        self.opened = False
        if options.out and not options.overwrite:
            folder.refuse_if_used(options.out)

    def open(self) -> None:
        """Create the run folder, unless that has been done."""
        if self._options.out and not self.opened:
            folder.create(self._options.out, self.ledger.settings, self._options.overwrite)
        self.opened = True

    def note(self, **entries: Any) -> None:
        """Put what has come to light into run.json."""
        if any(self.ledger.settings.get(key) != value for key, value in entries.items()):
            self.ledger.settings.update(entries)
            if self._options.out and self.opened:
                folder.write_settings(self._options.out, self.ledger.settings)

    def record(
        self,
        round_: int,
        exchanges: Sequence[Exchange],
        population: Population,
        accuracy: float | None,
    ) -> None:
        """Add a finished round."""
        schemes, ledger = self._options.schemes, self.ledger
        earlier: Sequence[rows.Row | None] = ledger.rounds[-len(schemes) :] or [None] * len(schemes)
        shared = {"round": round_, "accuracy": accuracy, "alive": int(population.alive.sum())}
        rounds, clients = [], []
        for scheme, before in zip(schemes, earlier, strict=True):
            own = rows.client_rows(round_, scheme, exchanges, population)
            row = rows.round_row(scheme, exchanges, own, before) | shared
            rounds.append({key: row[key] for key in rows.ROUND_COLUMNS})
            clients += own
        if self._options.out:
            records = [rows.allocation_record(round_, scheme, exchanges) for scheme in schemes]
            folder.append_round(self._options.out, rounds, clients, records)
        ledger.clients += clients
        ledger.rounds += rounds
        if not rounds[0]["trained"]:
            self._nobody_trained(rounds[0])

    def reason_to_stop(self) -> str | None:
        """Why no further round should run, if there is a reason."""
        options, ledger = self._options, self.ledger
        if not ledger.rounds:
            return None
        last = ledger.rounds[-1]
        if options.target_accuracy and (last["accuracy"] or 0) >= options.target_accuracy:
            return "reached the target accuracy"
        if options.energy_budget_j and ledger.energy_j >= options.energy_budget_j:
            return "spent the energy budget"
        return None if last["alive"] else "every battery is flat"

    def _nobody_trained(self, row: Mapping[str, Any]) -> None:
        why = f"{row['dropped']} clients were left out and {row['failed']} failed"
        warn(f"Nobody trained in round {row['round']}: {why}.")
        recent = self.ledger.rounds[-MAX_IDLE_ROUNDS * len(self._options.schemes) :]
        idle = {each["round"] for each in recent if not each["trained"]}
        if len(idle) == MAX_IDLE_ROUNDS and row["alive"]:
            raise FlMmimoError(
                f"Nobody has trained for {MAX_IDLE_ROUNDS} rounds; in the last, {why}. See the "
                "outcomes in the ledger, then lengthen deadline_s or repair the clients."
            )
