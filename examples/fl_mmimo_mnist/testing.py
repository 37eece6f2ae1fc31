"""In which rounds the model is tested. A test can take longer than a round of short turns."""

from fl_mmimo import Ledger

NEAR = 1.2  # times the error that the target allows
GAP = 0.125  # of the rounds so far


def is_due(ledger: Ledger, round_: int, target: float) -> bool:
    """Whether a run with sparse tests should test this round's model.

    Far from the target, the gaps between tests grow with the run. Once one test has come near,
    every round is tested, so a target is still held over successive rounds.
    """
    tested = [row for row in ledger.rows_of() if row["accuracy"] is not None]
    if not tested or any(1 - row["accuracy"] <= NEAR * (1 - target) for row in tested):
        return True
    return bool(round_ - tested[-1]["round"] >= int(GAP * round_))
