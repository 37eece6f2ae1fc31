"""The steps of a round, shared by a user's own loop, the Flower wrappers and replay."""
