"""A training run in a cell: its clients, the steps of each round, and the ledger."""
