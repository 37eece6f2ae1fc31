"""Look things up in a ledger, and write a client table."""


def column(ledger, key, round_=None, phase="train"):
    """The leading scheme's entries in clients.csv."""
    return [
        row[key]
        for row in ledger.clients
        if round_ in (None, row["round"])
        and (row["phase"], row["design"], row["method"]) == (phase, *ledger.schemes[0])
    ]


def clients_with(ledger, outcome, round_=None):
    rows = [row for row in ledger.clients if round_ in (None, row["round"])]
    return [row["client"] for row in rows if row["outcome"] == outcome]


def noted(ledger, text):
    """The run's notes that hold this text."""
    return [note for note in ledger.settings["notes"] if text in note]


def table(folder, **columns):
    """A client table's file."""
    columns = {"gain_db": [-100] * len(next(iter(columns.values())))} | columns
    rows = [columns, *zip(*columns.values(), strict=True)]
    (path := folder / "clients.csv").write_text("\n".join(",".join(map(str, r)) for r in rows))
    return path
