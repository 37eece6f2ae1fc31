"""The client's half: count the work that it does, and say who it is."""
