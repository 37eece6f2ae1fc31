"""A torch loop under `Run` trains as it did without it, and its work is counted."""

import copy
from collections import OrderedDict

import pytest
import torch
from torch import nn

from fl_mmimo import InputError, Run
from fl_mmimo.meter import torch_hooks
from ledgers import column


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(30, 20), nn.BatchNorm1d(20), nn.Dropout(), nn.Linear(20, 2))


def step(module, weights, client):
    module.load_state_dict(weights)
    (loss := module(torch.randn(8, 30) + client).square().mean()).backward()
    with torch.no_grad():
        for each in module.parameters():
            each -= 0.1 * each.grad
    module.zero_grad()
    return loss


def mean(models):
    return {key: sum(each[key] for each in models) / len(models) for key in models[0]}


def test_one_module_for_all_clients_gives_the_weights_of_the_bare_loop():
    bare = network()
    for _ in range(2):
        start, models = copy.deepcopy(bare.state_dict()), []
        for client in (2, 0):
            step(bare, start, client)
            models.append(copy.deepcopy(bare.state_dict()))
        bare.load_state_dict(mean(models))
    charged, run = network(), Run(3)
    for _ in range(2):
        for turn in (this := run.round(charged, torch.tensor([2, 0]))):
            loss = step(charged, turn.model, turn.client)
            turn.upload(charged, samples=torch.tensor(8), loss=loss)
        charged.load_state_dict(mean([update.model for update in this.updates]))
    torch.testing.assert_close(charged.state_dict(), bare.state_dict(), rtol=0, atol=0)
    # The first layer needs no gradient of its input. A cycle does two multiply-adds.
    assert column(run.ledger, "cycles") == [8 * (2 * 30 * 20 + 3 * 20 * 2) / 2] * 4
    assert set(column(run.ledger, "cycles_source")) == {"measured"}
    assert set(column(run.ledger, "uplink_bits")) == {32 * (620 + 4 * 20 + 42) + 64}


@pytest.mark.notes("nothing-to-compress")
@pytest.mark.parametrize("compression", [None, 8])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16, torch.float64])
def test_a_state_dict_comes_back_as_one_of_its_own_types(dtype, compression):
    sent = network().to(dtype).state_dict()
    for turn in (this := Run(1, compression=compression).round(sent, [0])):
        turn.upload(turn.model, flops=4e6)
    for got in (turn.model, this.updates[0].model):
        assert isinstance(got, OrderedDict)
        torch.testing.assert_close(got, sent, rtol=0, atol=0.01 if compression else 0)


def test_a_probe_is_metered_and_coding_is_not():
    module, run = network().eval(), Run(2, selection="power-of-choice", compression="auto")
    this = run.round(module, cohort_size=1, probe=lambda *_: module(torch.ones(5, 30)).sum())
    for turn in this:
        step(module, turn.model, 0)
        turn.upload(module, samples=8)
    assert column(run.ledger, "cycles", phase="probe") == [5 * 640 / 2] * 2
    (cycles,), (coding,) = column(run.ledger, "cycles"), column(run.ledger, "coding_cycles")
    assert (cycles - coding, coding > 0) == (pytest.approx(8 * 1320 / 2), True)


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
@pytest.mark.parametrize("where", ["turn", "probe"])
def test_an_error_leaves_the_meter_off(error, where):
    def fail(*_):
        assert torch_hooks._OWN.listeners
        raise error

    def loop():
        run = Run(2, selection="power-of-choice" if where == "probe" else "random")
        for _ in run.round(network(), cohort_size=1, probe=fail):
            fail()

    with pytest.raises(error) as caught:  # which keeps the loop's frame alive, as a notebook does
        loop()
    assert (caught.type, torch_hooks._OWN.listeners) == (error, ())


def test_a_sparse_tensor_is_refused_by_name():
    with pytest.raises(InputError, match="sparse"):
        Run(1).round({"w": torch.eye(3).to_sparse()}, [0])
