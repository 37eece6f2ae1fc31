"""Models that aren't plain float32 weights, and uploads that aren't what was meant."""

import numpy as np
import pytest
import torch
from torch import nn

from fl_mmimo import FlMmimoWarning, InputError, Run

VALUES = 100_000
RNG = np.random.default_rng(0)
WEIGHTS, CHANGE = RNG.normal(0, [[0.05], [0.01]], (2, VALUES)).astype("f4")


def one_turn(model, train, compression="auto", **stated):
    for turn in (this := (run := Run(1, compression=compression)).round(model, [0])):
        turn.upload(train(turn.model), flops=1e8, **stated)
    (row,) = run.ledger.clients
    bits = row["downlink_bits"] / VALUES, row["uplink_bits"] / VALUES
    return bits, turn.model, this.updates[0].model


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_is_coded_like_any_other(dtype):
    model, change = (torch.tensor(each).to(dtype) for each in (WEIGHTS, CHANGE))
    bits, received, update = one_turn(model, lambda own: own + change)
    assert bits == pytest.approx((5, 2), rel=0.05)
    assert received.dtype == update.dtype == dtype
    assert (update - model - change).float().std() < 0.6 * CHANGE.std()


def test_a_counter_in_a_flat_model_travels_exactly_and_costs_the_rest_nothing():
    model, change = WEIGHTS.copy(), CHANGE.copy()
    model[777], change[777] = 200, 19
    bits, received, update = one_turn(model, lambda own: own + change)
    assert bits == pytest.approx((5, 2), rel=0.05)
    assert (received[777], update[777]) == (200, 219)
    assert (update - model - change).std() < 0.6 * CHANGE.std()


def test_a_quantiser_of_ones_own_beside_compression_doesnt_drift():
    model = WEIGHTS[:5000]
    with Run(1, compression="auto") as run:
        for _ in range(20):
            for turn in (this := run.round(model, [0])):
                turn.upload(turn.model, flops=1e8, bits=1e4)
            model = this.updates[0].model
    assert np.array_equal(model, WEIGHTS[:5000])


@pytest.mark.parametrize(
    ("train", "bits", "advice"),
    [(np.float64, 64, "cast the update back"), (lambda w: w * (abs(w) > 0.129), 32, "bits=")],
)
def test_a_wasteful_upload_is_charged_as_sent_with_a_note(train, bits, advice):
    with pytest.warns(FlMmimoWarning, match=advice):
        assert one_turn(WEIGHTS, train, None)[0] == (32, bits)
    assert one_turn(WEIGHTS, train, None, bits=VALUES)[0] == (32, 1)


def test_lazy_layers_are_refused():
    with pytest.raises(InputError, match="Run a batch through it"):
        Run(1).round(nn.LazyLinear(3), [0])


def test_a_dtensor_is_refused():
    tensors = pytest.importorskip("torch.distributed.tensor")
    from torch.testing._internal.distributed.fake_pg import FakeStore

    torch.distributed.init_process_group("fake", store=FakeStore(), rank=0, world_size=1)
    try:
        spread = tensors.DTensor.from_local(torch.ones(4), tensors.DeviceMesh("cpu", [0]))
        with pytest.raises(InputError, match="full_tensor"):
            Run(1).round({"weight": spread}, [0])
    finally:
        torch.distributed.destroy_process_group()
