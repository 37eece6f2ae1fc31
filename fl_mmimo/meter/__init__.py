"""Measure the work that a client does: the FLOPs that torch runs, and the CPU time."""
