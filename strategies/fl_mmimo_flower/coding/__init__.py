"""Compression: the client's mod, the wrapper's half, and what the two share."""
