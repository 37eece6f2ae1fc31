"""Compression on Flower: the client's mod, and how coded arrays and their terms travel."""
