"""Sweeps over a scenario, and the figures of Vu et al. that are built on them."""
