"""Random placements of a cohort, and work on them spread over the cores."""

import multiprocessing
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from functools import partial
from typing import Any

from fl_mmimo.cell.channel import Channel, floored
from fl_mmimo.cell.scenario import Scenario
from fl_mmimo.common.cores import usable_cores
from fl_mmimo.common.errors import FlMmimoError
from fl_mmimo.common.notes import collecting
from fl_mmimo.common.streams import Lots, Stream, generator
from fl_mmimo.physics.problem import Problem
from fl_mmimo.report.terminal import progress

MOST_ON_WINDOWS = 61  # Python refuses a larger pool there
Spread = Callable[[Callable[[Any], Any], Sequence[Any], str], list[Any]]


def drop_problem(scenario: Scenario, seed: int, drop: int) -> Problem:
    """The round of one drop. Its draws don't depend on the scenario, so a sweep is paired."""
    own_seed = int(generator(seed, Stream.SWEEP, drop).integers(2**63))
    count = scenario.clients_per_round
    gain_db = (
        floored(Channel(scenario, Lots(own_seed), count).gain_db(), scenario.lowest_gain_db)
        .clip(-250)
        .tolist()
    )
    return scenario.problem(gain_db, seed=own_seed)


def _ignore_interrupts() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends the pool


def _quietly(function: Callable[[Any], Any], task: Any) -> Any:
    with collecting([], quiet=True):  # the parent has built each scenario once, and warned
        return function(task)


@contextmanager
def workers(count: int | None) -> Iterator[Spread]:
    """Yields a `map` with a progress bar, whose results don't depend on the number of workers."""
    count = count or usable_cores()
    count = min(count, MOST_ON_WINDOWS) if sys.platform == "win32" else count
    pool = ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _ignore_interrupts)

    def spread(function: Callable[[Any], Any], tasks: Sequence[Any], what: str) -> list[Any]:
        results = []
        with progress(len(tasks), what) as show:
            try:
                in_pool = partial(_quietly, function)
                for result in pool.map(in_pool, tasks) if count > 1 else map(function, tasks):
                    results.append(result)
                    show(len(results), "")
            except BrokenProcessPool:
                raise FlMmimoError(
                    "A worker was killed, perhaps for memory. Use fewer --workers."
                ) from None
        return results

    try:
        yield spread
    except BaseException:
        for process in multiprocessing.active_children():
            process.terminate()
        raise
    finally:
        pool.shutdown(cancel_futures=True)
