"""A GPU's operators count as the CPU's do. Stand-ins run under their real names, on the CPU."""

import pytest
import torch
from torch import nn

from fl_mmimo import Meter

aten = torch.ops.aten
SAMPLES, STEPS, WIDTH, UNITS = 4, 5, 8, 6


def counted(work):
    with Meter() as meter:
        work()
    return meter.work.flops, meter.work.activations, meter.work.uncounted


@pytest.fixture
def stand_in():
    """Gives an operator a kernel on the CPU, for the length of a test."""
    library = torch.library.Library("aten", "IMPL")

    def register(name, kernel):
        if not hasattr(aten, name):
            pytest.skip(f"This torch has no {name}.")
        library.impl(name, kernel, "CPU")

    yield register
    library._destroy()


def zeros_like(*tensors):
    return tuple(None if each is None else torch.zeros_like(each) for each in tensors)


@pytest.mark.parametrize("vendor", ["_cudnn_rnn", "miopen_rnn"])
@pytest.mark.parametrize(("kind", "mode"), [(nn.LSTM, 2), (nn.GRU, 3), (nn.RNN, 1)])
@pytest.mark.parametrize(("layers", "directions"), [(1, 1), (2, 2)])
def test_recurrent_layers(stand_in, vendor, kind, mode, layers, directions):
    model = kind(WIDTH, UNITS, layers, bidirectional=directions == 2)
    batch = torch.ones(STEPS, SAMPLES, WIDTH)
    state = torch.zeros(layers * directions, SAMPLES, UNITS)
    cell, output = (
        state.clone() if mode == 2 else None,
        torch.zeros(STEPS, SAMPLES, directions * UNITS),
    )
    stand_in(vendor, lambda *_: zeros_like(output, state, state, state, state))
    stand_in(
        f"{vendor}_backward",
        lambda batch, weights, *_: (*zeros_like(batch, state, state), list(zeros_like(*weights))),
    )
    is_cudnn, weights = vendor == "_cudnn_rnn", list(model.parameters())
    arguments = (
        *(batch, weights, 4, *[None] * is_cudnn, state, cell, mode, UNITS, *[0] * is_cudnn),
        *(layers, False, 0.0, True, directions == 2, [], None),
    )
    on_gpu = counted(lambda: getattr(aten, vendor)(*arguments)[0].sum().backward())
    assert on_gpu == counted(lambda: model(batch)[0].sum().backward())


def test_a_macs_lstm(stand_in):
    model, batch = nn.LSTM(WIDTH, UNITS, 2), torch.ones(STEPS, SAMPLES, WIDTH)
    states, weights = list(torch.zeros(2, 2, SAMPLES, UNITS)), list(model.parameters())
    output = torch.zeros(STEPS, SAMPLES, UNITS)
    stand_in("_lstm_mps", lambda *_: zeros_like(output, *states, output, output, output))
    gradients = 0 * batch, list(zeros_like(*states)), list(zeros_like(*weights))
    stand_in("lstm_mps_backward", lambda *_: gradients)
    arguments = batch, states, weights, True, 2, 0.0, True, False, False
    on_gpu = counted(lambda: aten._lstm_mps(*arguments)[0].sum().backward())
    assert on_gpu == counted(lambda: model(batch)[0].sum().backward())


@pytest.mark.filterwarnings("ignore:(?s).*(Overriding|previously registered)")
def test_a_macs_linear_layer(stand_in):
    model = nn.Sequential(nn.Linear(WIDTH, UNITS), nn.Linear(UNITS, 3))
    batch = torch.ones(SAMPLES, STEPS, WIDTH)
    on_cpu = counted(lambda: model(batch).sum().backward())
    stand_in("linear", lambda x, weight, bias=None: x @ weight.T + bias)
    stand_in("linear_backward", lambda x, _, weight, __: zeros_like(x, weight, weight[:, 0]))
    assert counted(lambda: model(batch).sum().backward()) == on_cpu


def test_a_macs_attention(stand_in):
    name, query = "_scaled_dot_product_attention_math_for_mps", torch.ones(SAMPLES, 2, STEPS, WIDTH)
    stand_in(name, lambda *_, **__: zeros_like(query, query))
    on_cpu = counted(lambda: nn.functional.scaled_dot_product_attention(query, query, query))
    assert counted(lambda: getattr(aten, name)(query, query, query))[::2] == on_cpu[::2]


@pytest.mark.filterwarnings("ignore:(?s).*(Overriding|previously registered)")
def test_scaled_and_grouped_products(stand_in):
    rows, experts, one = torch.ones(32, 16), torch.ones(4, 16, 48), torch.ones(())
    on_cpu = counted(lambda: rows @ experts[0])
    stand_in("_grouped_mm", lambda *_, **__: torch.ones(32, 48))
    stand_in("_scaled_mm", lambda *_, **__: torch.ones(32, 48))
    assert counted(lambda: aten._scaled_mm(rows, experts[0], one, one)) == on_cpu
    assert counted(lambda: aten._grouped_mm(rows, experts, torch.arange(8, 33, 8))) == on_cpu


GPU = "cuda" if torch.cuda.is_available() else "mps" if torch.backends.mps.is_available() else None


@pytest.mark.skipif(not GPU, reason="There is no GPU.")
@pytest.mark.parametrize(
    "model", [nn.Linear(8, 6), nn.Conv1d(5, 6, 3), nn.LSTM(8, 6), nn.GRU(8, 6)]
)
def test_on_a_real_gpu(model):
    def on(device):
        batch, moved = torch.ones(4, 5, 8, device=device), model.to(device)
        return counted(lambda: moved(batch)[0].sum().backward())

    assert on(GPU) == on("cpu")
