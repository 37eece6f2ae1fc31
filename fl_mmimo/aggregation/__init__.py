"""What the server makes of a round's updates: their mean, its own step, and a running mean."""
