"""Downloads of no bits. The solvers work in logarithms, so they are given a token download."""

from dataclasses import replace

import numpy as np

from fl_mmimo.allocation.designs import design_named
from fl_mmimo.allocation.result import Allocation
from fl_mmimo.allocation.schedule import charged
from fl_mmimo.physics.problem import Problem, client_arrays, one_or_each

TOKEN_SHARE = 1e-8  # of the smallest upload; its cost is far below the audit's tolerance


def with_tokens(problem: Problem) -> Problem:
    """The problem with a token in the place of each empty download, or itself if it has none."""
    bits = problem.downlink_bits
    if all(bits) if isinstance(bits, tuple) else bits:
        return problem
    clients = client_arrays(problem)
    token_bits = TOKEN_SHARE * clients.uplink_bits.min()
    solvable = np.where(clients.downlink_bits > 0, clients.downlink_bits, token_bits)
    return replace(problem, downlink_bits=one_or_each(solvable))  # type: ignore[arg-type]


def without_tokens(found: Allocation, problem: Problem) -> Allocation:
    """An allocation for `with_tokens(problem)`, with no power spent on the tokens."""
    if found.problem is problem:
        return found
    design, link = design_named(found.design), found.downlink
    receives = client_arrays(problem).downlink_bits > 0
    if design.broadcasts(problem):
        receives[:] = receives.any()
    in_use = (link.active & receives).any(axis=1, keepdims=True)
    link = replace(link, power_w=link.power_w * receives, duration_s=link.duration_s * in_use)
    exact = charged(problem, design, found.method, link, found.uplink, found.cpu_hz)
    return replace(
        exact,
        lower_bound_j=min(found.lower_bound_j, exact.energy_j),
        iterations=found.iterations,
        history=found.history,
    )
