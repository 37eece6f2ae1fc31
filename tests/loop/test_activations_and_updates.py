"""The meter's counts of activations and parameter updates, against counts by hand."""

import numpy as np
import pytest
import torch
from torch import nn

from fl_mmimo import Meter, Run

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


def replace_data(parameter):
    parameter.data = parameter.data - 0.1 * parameter.grad


@pytest.mark.parametrize("step", [lambda p: p.data.add_(p.grad, alpha=-0.1), replace_data])
def test_an_embedding_that_is_stepped_by_hand_counts_as_under_sgd(step):
    model = nn.Sequential(nn.Embedding(1000, 8), nn.Linear(8, 2))

    def work():
        for _ in range(STEPS):
            model(torch.arange(BATCH)).sum().backward()
            list(map(step, model.parameters()))

    assert counts(work) == (STEPS * BATCH * 2, STEPS * 8018, "measured")


@pytest.mark.parametrize("kind", [torch.optim.SGD, torch.optim.SparseAdam, torch.optim.Adagrad])
def test_a_sparse_embedding_updates_the_rows_that_are_touched(kind):
    table, head = nn.Embedding(1000, 8, sparse=True), torch.ones(8, 2)
    optimiser = kind(table.parameters(), 0.1)

    def work():
        (table(torch.tensor([3, 5, 3, 9])) @ head).sum().backward()
        optimiser.step()

    assert counts(work)[1:] == (3 * 8, "measured")


def test_updates_that_cant_be_seen_are_estimated_and_never_zero():
    def work():
        weight = torch.ones(8, 2, requires_grad=True)
        return weight - torch.autograd.grad((torch.ones(BATCH, 8) @ weight).sum(), weight)[0]

    activations, updates, source = counts(work)
    assert (activations, updates > 0, source) == (BATCH * 2, True, "estimated")


def test_the_estimate_updates_every_parameter_for_32_samples_however_few_the_flops():
    for turn in (run := Run(1)).round([np.zeros(320_396, "f4")], [0]):
        turn.upload(turn.model, trained_samples=600, flops=1_382_400)
    assert run.ledger.clients[0]["parameter_updates"] == 6_007_425


@pytest.mark.parametrize(
    ("make", "shape"),
    [
        (lambda **kind: nn.Linear(8, 6, **kind), (8,)),
        (lambda **kind: nn.Conv1d(3, 4, 3, **kind), (3, 9)),
    ],
)
def test_a_complex_multiply_add_is_eight_flops(make, shape):
    def flops(dtype):
        model = nn.Sequential(make(dtype=dtype))
        with Meter() as meter:
            model(torch.ones(BATCH, *shape, dtype=dtype, requires_grad=True)).abs().sum().backward()
        return meter.work.flops

    assert flops(torch.complex64) == 4 * flops(torch.float32)


def test_a_little_torch_says_nothing_of_work_that_was_done_elsewhere():
    model = mlp()
    work = training(model, lambda: by_hand(model))
    assert counts(work, flops=1e9)[::2] == (1.2e6, "estimated")
    assert counts(work, activations=7)[::2] == (7, "reported")
