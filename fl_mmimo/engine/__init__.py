"""The steps of a round, which every door shares: a user's own loop, Flower and replay."""
