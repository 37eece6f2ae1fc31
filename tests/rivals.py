"""What newton is held against."""

import itertools
from functools import cache

import numpy as np

from ipopt import Ipopt

ipopt = cache(Ipopt)


def ipopt_j(problem, design, orders=None):
    """IPOPT's energy from a start that owes nothing to our solver, or None if it fails."""
    rival, scale_j = ipopt(design, problem.num_clients, 1e-10, capped=bool(problem.max_bps_hz)), 0.1
    link_s = np.full((2, problem.num_clients), 0.45 * problem.deadline_s)
    scaled = rival.solve(rival.arguments(problem.to_dict(), link_s, scale_j, orders))
    return scaled and scaled * scale_j


def all_orders(count):
    return itertools.product(itertools.permutations(range(count)), repeat=2)
