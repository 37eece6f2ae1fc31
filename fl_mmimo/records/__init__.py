"""What a run leaves behind: the ledger, the run folder and checkpoints."""
