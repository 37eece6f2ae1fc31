"""Each client is charged its own work and bytes, and the ledger says how they are known."""

import numpy as np
import pytest
from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp.strategy import FedAvg

from either_api import Server, train
from fl_mmimo import InputError, Scenario, allocate
from fl_mmimo_flower import EnergyAware
from fl_mmimo_flower.local_grid import LocalGrid
from ledgers import column, noted
from toy_clients import BITS, SIZE, first_model
from toy_flower import Toy

SAMPLES = np.array([50, 60, 70, 80])
PER_SAMPLE = 1.5 * SIZE


def layers(width, dtype=np.float32):
    return [np.ones((width, 20), dtype), np.ones(width, dtype)]


def keep(model):
    return lambda *_: model


def optimum_j(ledger, cycles, **bits):
    bits = {"downlink_bits": BITS, "uplink_bits": BITS} | bits
    gain_db = column(ledger, "gain_db", 1)
    return allocate(Scenario(devices="phone").problem(gain_db, cycles=cycles, **bits)).energy_j


def test_each_client_is_charged_its_own_epochs(api):
    epochs = [1, 5, 5, 5]
    server = Server(order=lambda client, model: (model, {"local-epochs": epochs[client]}))
    ledger = train(api, server, scenario=Scenario(cycles_per_sample=1e6))
    cycles = (1e6 * SAMPLES * epochs).tolist()
    assert column(ledger, "cycles") == cycles
    assert ledger.energy_j == pytest.approx(optimum_j(ledger, cycles))
    assert set(column(ledger, "cycles_source")) == {"declared"}
    assert ledger.settings["work"] == {"local_epochs": 4, "cycles_per_sample": 1e6, "alpha": 2e-28}
    assert ledger.settings["notes"] == []


@pytest.mark.notes("conflict")
def test_declared_epochs_win_with_a_note_if_they_are_far_off(api):
    for declared, notes in ((4, 0), (5, 1), (1, 0), (0.9, 1)):
        ledger = train(api, scenario=Scenario(local_epochs=declared, cycles_per_sample=PER_SAMPLE))
        assert column(ledger, "cycles") == pytest.approx(declared * SAMPLES * PER_SAMPLE)
        assert len(noted(ledger, f"in round 1 was told 2, not {declared}")) == notes


def test_declared_work_needs_epochs_that_somebody_names(api):
    told = [{"epochs": 3}, {"epochs": 5}, {}, {"epochs": 0}]
    server = Server(order=lambda client, model: (model, told[client]))
    with pytest.raises(InputError, match=r"Client '2' .* how many epochs .* local_epochs"):
        train(api, server, scenario=Scenario(cycles_per_sample=10))


@pytest.mark.notes("conflict")
def test_sub_models_have_their_own_cycles_and_bytes(api):
    widths = np.array([10, 20, 40, 80])
    server = Server(
        model=layers(80),
        order=lambda client, _: (layers(widths[client]), {"local-epochs": 1}),
        aggregate=keep(layers(80)),
    )
    ledger = train(api, server)
    cycles, bits = (1.5 * 21 * widths * SAMPLES).tolist(), (32 * 21 * widths).tolist()
    assert column(ledger, "cycles") == cycles
    assert column(ledger, "downlink_bits") == column(ledger, "uplink_bits") == bits
    wanted_j = optimum_j(ledger, cycles, downlink_bits=bits, uplink_bits=bits)
    assert ledger.energy_j == pytest.approx(wanted_j)
    declared = train(api, server, scenario=Scenario(cycles_per_sample=1e4))
    assert noted(declared, "models of other sizes")


@pytest.mark.parametrize(
    ("sent", "bits_a_value"),
    [
        (layers(80) + layers(80), 64),
        (layers(80, np.float16), 16),
        (layers(80, np.uint16), 16),
        (layers(80, np.int8), 8),
        ([np.ones(21 * 80 // 8, np.uint8)], 1),
        ([np.ones((80, 10), np.uint8), np.ones(40, np.uint8)], 4),
        ([np.ones(21 * 80 // 8, np.float32)], 4),
    ],
    ids=["control variate", "float16", "bfloat16", "int8", "signs", "nibbles", "top k"],
)
def test_estimated_updates_follow_the_model_and_not_the_bytes(api, sent, bits_a_value):
    server = Server(model=layers(80), order=keep((sent, {"epochs": 1})), aggregate=keep(layers(80)))
    toy = Toy(clients=4, update=lambda *_: sent, metrics=lambda _: {"mmimo-flops": 1e9})
    ledger = train(api, server, toy)
    assert column(ledger, "parameter_updates") == (21 * 80 * SAMPLES / 32).tolist()
    assert set(column(ledger, "downlink_bits")) == {bits_a_value * 21 * 80}


def raw(shape, dtype, size_bytes):
    return ArrayRecord({"w": Array(dtype, shape, "raw", bytes(size_bytes))})


@pytest.mark.parametrize(
    ("model", "records", "parameters", "size_bytes"),
    [
        (raw((30, 10), "bfloat16", 600), {}, 300, 600),
        (raw((30, 10), "float32", 150), {}, 300, 150),
        (raw((), "", 4000), {}, 1000, 4000),
        (ArrayRecord(layers(8)), {"c": ArrayRecord(layers(8))}, 168, 1344),
        (
            ArrayRecord(layers(8)),
            {"arrays": ArrayRecord(layers(2)), "c": raw((9,), "", 9)},
            42,
            177,
        ),
        (
            ArrayRecord(layers(8)),
            {"arrays": None, "c": raw((9, 9), "float32", 324), "own": ArrayRecord(layers(2))},
            42,
            492,
        ),
    ],
    ids=["bfloat16", "4 bits", "blob", "control variate", "sub-model", "under another name"],
)
def test_the_message_api_knows_the_models_own_record(model, records, parameters, size_bytes):
    class Own(FedAvg):
        def configure_train(self, server_round, arrays, config, grid):
            content = {"arrays": arrays, "config": config} | records
            content = RecordDict({key: each for key, each in content.items() if each is not None})
            return [Message(content, node, "train") for node in grid.get_node_ids()]

    app = ClientApp()
    reply = {
        "arrays": ArrayRecord(first_model()),
        "metrics": MetricRecord({"num-examples": 64, "mmimo-flops": 1e9}),
    }
    app.train()(lambda message, _: Message(RecordDict(reply), reply_to=message))
    strategy = EnergyAware(Own(fraction_evaluate=0.0))
    strategy.start(LocalGrid(app, 1), model, 1, train_config=ConfigRecord({"epochs": 1}))
    (row,) = strategy.ledger.clients
    assert (row["parameter_updates"], row["downlink_bits"]) == (2 * parameters, 8 * size_bytes)


def test_replies_without_a_count():
    server = Server(aggregate=keep(first_model()))
    toy = Toy(2, weight_key="weight", states_work=False, metrics=lambda _: {"mmimo-flops": 4e6})
    ledger = train("message", server, toy)
    assert (column(ledger, "samples"), column(ledger, "samples_source")[0]) == (
        [None] * 2,
        "unrecorded",
    )
    assert column(ledger, "cycles") == [1e6] * 2


@pytest.mark.parametrize(
    ("api", "entry", "size_bytes"),
    [
        *((api, "é" * 500, 1000) for api in ("message", "legacy")),
        ("legacy", bytes(700), 700),  # it has no lists
        ("message", ["ab", "cde"] * 100, 500),
        ("message", [0.5] * 1000, 8000),
        ("message", list(range(10_000, 11_000)), 3000),  # 14 bits and a sign, at 7 to a byte
        ("message", [], 0),
    ],
    ids=["text", "legacy text", "bytes", "texts", "floats", "indices", "empty"],
)
def test_lists_and_strings_cost_their_serialised_size(api, entry, size_bytes):
    server = Server(order=lambda _, model: (model, {"local-epochs": 1, "more": entry}))
    ledger = train(api, server, Toy(clients=2, extra=lambda _: {"more": entry}))
    for key in ("downlink_bits", "uplink_bits"):
        assert 0 <= column(ledger, key)[0] - BITS - 8 * size_bytes <= 8 * 8  # a list's own header
    assert column(ledger, "cycles")[0] == 50 * PER_SAMPLE


def test_a_reply_without_arrays_is_passed_on(api):
    toy = Toy(clients=3, update=keep(None), extra=lambda _: {"top": "x" * 250})
    for model in (first_model(), None):
        ledger = train(api, server := Server(aggregate=keep(model)), toy)
        assert server.arrived == [[0, 1, 2]]
        assert column(ledger, "outcome") == ["trained"] * 3
        assert column(ledger, "uplink_bits") == [2000] * 3


def test_a_model_that_starts_empty_and_grows(api):
    tree = [np.ones(40_000, np.uint8)]
    server = Server(
        model=[np.zeros(0, np.uint8)],
        aggregate=lambda round_, arrived: [np.ones(40_000 * 4 * round_, np.uint8)],
    )
    toy = Toy(clients=4, update=keep(tree), metrics=lambda _: {"mmimo-cycles": 1e6})
    ledger = train(api, server, toy, rounds=5, selection="random")
    assert [row["trained"] for row in ledger.rounds] == [4] * 5
    assert column(ledger, "uplink_bits") == [320_000] * 20
    assert column(ledger, "cycles") == [1e6] * 20
