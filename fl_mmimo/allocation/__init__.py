"""Powers, sessions and frequencies for a round: our Newton method, and the paper's methods."""
