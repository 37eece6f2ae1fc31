"""The meter's counts of activations and parameter updates, against counts by hand."""

import numpy as np
import pytest
import torch
from torch import nn

from fl_mmimo import Run

STEPS, BATCH = 3, 4


def mlp():
    return nn.Sequential(nn.Linear(8, 16), nn.ReLU(), nn.LayerNorm(16), nn.Linear(16, 2))


def size(parameters):
    return sum(each.numel() for each in parameters)


def counts(work, **stated):
    for turn in (run := Run(1)).round([np.zeros(10)], [0]):
        work()
        turn.upload(turn.model, samples=1, **stated)
    (row,) = run.ledger.clients
    return row["activations"], row["parameter_updates"], row["counts_source"]


def training(model, step, shape=(8,), backward_passes=1):
    def work():
        model.load_state_dict({key: 1 * each for key, each in model.state_dict().items()})
        for _ in range(STEPS):
            model.zero_grad()
            for _ in range(backward_passes):
                output = model(torch.ones(BATCH, *shape))
                (output[0] if isinstance(output, tuple) else output).sum().backward()
            step()

    return work


@torch.no_grad()
def by_hand(model):
    for each in model.parameters():
        each -= 0.1 * each.grad


@pytest.mark.parametrize(
    "stepper",
    [
        lambda model: torch.optim.SGD(model.parameters(), 0.1).step,
        lambda model: torch.optim.SGD(model.parameters(), 0.1, 0.9, weight_decay=0.1).step,
        lambda model: torch.optim.AdamW(model.parameters()).step,
        lambda model: torch.optim.Adam(model.parameters(), foreach=True).step,
        lambda model: torch.optim.Adam(model.parameters(), fused=True).step,
        lambda model: torch.optim.RMSprop(model.parameters()).step,
        lambda model: lambda: by_hand(model),
    ],
)
def test_each_step_updates_each_parameter_once_whatever_the_optimiser(stepper):
    model = mlp()
    wanted = STEPS * BATCH * 18, STEPS * size(model.parameters()), "measured"
    assert counts(training(model, stepper(model))) == wanted


def test_a_step_through_data_is_seen():
    model = nn.Linear(8, 2)
    work = training(model, lambda: [p.data.add_(p.grad, alpha=-0.1) for p in model.parameters()])
    assert counts(work) == (STEPS * BATCH * 2, STEPS * 18, "measured")


def test_frozen_layers_and_accumulated_gradients_save_updates():
    (model := mlp())[0].requires_grad_(False)
    work = training(model, torch.optim.SGD(model.parameters(), 0.1).step, backward_passes=2)
    assert counts(work)[:2] == (2 * STEPS * BATCH * 18, STEPS * size(model[1:].parameters()))


@pytest.mark.parametrize(
    ("model", "shape", "each"),
    [
        (nn.Sequential(nn.Conv2d(3, 8, 3), nn.BatchNorm2d(8), nn.MaxPool2d(2)), (3, 6, 6), 8 * 16),
        (nn.Conv1d(4, 4, 3, groups=4), (4, 10), 4 * 8),
        (nn.GRU(8, 6, batch_first=True), (5, 8), 5 * 2 * 3 * 6),
        (nn.LSTM(8, 6, batch_first=True), (5, 8), 5 * 2 * 4 * 6),
        (nn.TransformerEncoderLayer(8, 2, 24, 0.0, batch_first=True), (5, 8), 5 * (5 * 8 + 24)),
    ],
)
def test_activations_are_the_outputs_of_products(model, shape, each):
    work = training(model, torch.optim.SGD(model.parameters(), 0.1).step, shape)
    assert counts(work) == (STEPS * BATCH * each, STEPS * size(model.parameters()), "measured")


def test_a_pass_without_gradients_counts_a_third_also_in_a_fused_layer():
    model = nn.TransformerEncoderLayer(8, 2, 24, batch_first=True).eval()
    work = torch.no_grad()(lambda: model(torch.ones(3, 5, 8)))
    assert counts(work)[:2] == (pytest.approx(5 * (5 * 8 + 24)), 0)


def test_updates_that_cant_be_seen_are_estimated_and_never_zero():
    model = mlp()

    def out_of_place():
        for each in model.parameters():
            each.data = each.data - 0.1 * each.grad

    activations, updates, source = counts(training(model, out_of_place))
    assert (activations, updates > 0, source) == (STEPS * BATCH * 18, True, "estimated")


def test_a_little_torch_says_nothing_of_work_that_was_done_elsewhere():
    model = mlp()
    work = training(model, lambda: by_hand(model))
    assert counts(work, flops=1e9)[::2] == (1.2e6, "estimated")
    assert counts(work, activations=7)[::2] == (7, "reported")
