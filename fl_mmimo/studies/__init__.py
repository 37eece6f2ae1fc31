"""Studies of many rounds or runs: sweeps, the paper's figures, and scores."""
