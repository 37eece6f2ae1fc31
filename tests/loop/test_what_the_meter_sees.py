"""The meter breaks no client, and calls a turn measured only if it saw the work."""

import multiprocessing
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from torch import nn

from fl_mmimo import InputError, Run, flops_of
from ledgers import noted

PASS = 2 * 4 * 32 * 32  # the FLOPs of a 32 by 32 layer on four samples


def metered(work, **options):
    """The FLOPs and the source of a turn, and the run's ledger."""
    for turn in (run := Run(1, **options)).round([np.zeros(1000)], [0]):
        work()
        turn.upload(turn.model, samples=100)
    (row,) = run.ledger.clients
    return 4 * row["cycles"], row["cycles_source"], run.ledger


def step(layer=None):
    (nn.Linear(32, 32) if layer is None else layer)(torch.ones(4, 32)).sum().backward()


def spin(seconds=0.2):
    end_s = time.process_time() + seconds
    while time.process_time() < end_s:
        pass


def test_a_whole_graph_is_compiled_and_counted():
    layer = torch.compile(nn.Linear(32, 32), fullgraph=True, backend="aot_eager")
    assert [metered(lambda: step(layer))[:2] for _ in range(2)] == [(2 * PASS, "measured")] * 2


@pytest.mark.notes("cpu-time")
def test_flex_attention():
    flex_attention = pytest.importorskip("torch.nn.attention.flex_attention").flex_attention
    heads = torch.randn(1, 2, 64, 16)
    metered(lambda: flex_attention(heads, heads, heads), cpu_time=True)  # which compiles it
    flops, source, _ = metered(lambda: flex_attention(heads, heads, heads))
    assert (flops, source) == (2 * 2 * 64 * 64 * (16 + 16), "measured")


def test_a_jagged_batch():
    batch = torch.nested.nested_tensor([torch.ones(1, 32), torch.ones(3, 32)], layout=torch.jagged)
    assert metered(lambda: nn.Linear(32, 32)(batch).values().sum().backward())[0] == 2 * PASS


def test_work_on_the_meta_device_is_none():
    shapes = torch.empty(999, 999, device="meta")
    assert metered(lambda: (step(), shapes @ shapes))[0] == 2 * PASS


def test_both_gradients_of_a_product_by_broadcasting():
    rows, weights = (
        torch.ones(32, 1, 32, requires_grad=True),
        torch.ones(32, 32, requires_grad=True),
    )
    assert metered(lambda: (rows * weights).sum(dim=2).square().sum().backward())[0] == 196_608


def test_training_in_threads_is_counted():
    def in_threads():
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(lambda _: step(), range(3)))

    start = threading.Thread.start
    assert metered(in_threads)[:2] == (3 * 2 * PASS, "measured")
    assert threading.Thread.start is start


def in_a_child():
    (child := multiprocessing.get_context("fork").Process(target=spin)).start()
    child.join()


@pytest.mark.notes("cpu-time")
@pytest.mark.parametrize("work", [spin, in_a_child])
def test_one_small_product_does_not_hide_the_work_beside_it(work):
    def turn():
        torch.ones(100, 100) @ torch.ones(100), work()

    with pytest.raises(InputError, match=r"2e\+04 FLOPs .* can't have been its training.* flops="):
        metered(turn)
    flops, source, _ = metered(turn, cpu_time=True)
    assert (flops / 4 > 0.15 * 3e9, source) == (True, "cpu-time")


@pytest.mark.notes("partly-measured")
def test_torchs_training_keeps_its_count_but_not_its_label_beside_other_work():
    step()  # which loads what it needs
    flops, source, ledger = metered(lambda: (step(), spin(1.1)))
    assert (flops, source) == (2 * PASS, "partly-measured")
    assert noted(ledger, "Only the count is charged")


def test_flops_of_is_not_for_torch():
    with pytest.raises(InputError, match="counts torch by itself"):
        flops_of(nn.Linear(2, 2), torch.ones(2))
