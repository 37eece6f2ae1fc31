"""The first compilation of the kernels, spread over helper processes that fill numba's cache.

A helper only saves time. Whatever it doesn't leave in the cache is compiled where it is needed.
"""

import os
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress

import numpy as np

from fl_mmimo.allocation.newton import orders
from fl_mmimo.allocation.newton.kernels import fixed_solver, session_solver
from fl_mmimo.allocation.newton.tables import make_tables
from fl_mmimo.allocation.schedule import ANY_ROUND
from fl_mmimo.common import jit
from fl_mmimo.common.cores import usable_cores


def compile_sessions() -> None:
    """Compile the solver of sessions, which takes as long as all the rest."""
    orders.at_orders(make_tables(ANY_ROUND), np.array([[0, 1], [0, 1]]), np.full(4, 0.2))


@contextmanager
def in_helpers(jobs: Sequence[Callable[[], None]]) -> Iterator[list[subprocess.Popen[bytes]]]:
    """Run each compilation that is yet to be done in a process, which ends with the block."""
    can_help = usable_cores() > 1 and sys.executable and not getattr(sys, "frozen", False)
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    with ExitStack() as stack:
        helpers = []
        for job in jobs:
            solver = session_solver if job is compile_sessions else fixed_solver
            if can_help and jit.awaits_its_cache(solver.solve):
                jit.announce_compilation()
                program = f"from {job.__module__} import {job.__name__} as job; job()"
                with suppress(OSError):
                    helper = subprocess.Popen(
                        [sys.executable, "-c", program],
                        env=environment,
                        stdin=subprocess.DEVNULL,
                        stdout=subprocess.DEVNULL,
                        stderr=subprocess.DEVNULL,
                    )
                    helpers.append(stack.enter_context(helper))
                    stack.callback(helper.kill)
        yield helpers


def before_first_sessions(compile_fixed_rates: Callable[[], object]) -> None:
    """If neither solver is compiled yet, compile that of sessions beside the other."""
    if jit.awaits_its_cache(fixed_solver.solve):
        with in_helpers([compile_sessions]) as helpers:
            compile_fixed_rates()
            for helper in helpers:
                helper.wait()
