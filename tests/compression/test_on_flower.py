import gc
import tracemalloc

import numpy as np
import pytest
from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.client.mod import secaggplus_mod
from flwr.clientapp.mod import LocalDpMod
from flwr.server import LegacyContext, ServerConfig
from flwr.server.workflow import DefaultWorkflow, SecAggPlusWorkflow
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg

from either_api import Server, train
from fl_mmimo import InputError, Scenario, load_run
from fl_mmimo_flower import EnergyAware, compression_mod, meter_mod, simulate
from ledgers import column, noted
from toy_clients import samples_of
from toy_flower import Toy

DECLARED = Scenario(cycles_per_sample=1e4, local_epochs=2)
WEIGHTS = 20 * np.random.default_rng(0).normal(size=(100, 200)).astype("f4")


class Air:
    """A mod that stands outside the coder, and so sees what travels."""

    def __init__(self, tamper=None):
        self.down, self.up, self.tamper = {}, {}, tamper

    def __call__(self, message, context, call_next):
        client, down = context.node_config["partition-id"], self.blobs(message)
        reply = call_next(message, context)
        if down:
            for record in reply.content.array_records.values() if client == 1 else ():
                for key, array in list(record.items()) if self.tamper else ():
                    record[key] = self.tamper(array)
            self.down[client], self.up[client] = down, self.blobs(reply)
        return reply

    def blobs(self, message):
        return [
            a.data for record in message.content.array_records.values() for a in record.values()
        ]


def bits_of(blobs_by_client):
    return [8 * sum(map(len, blobs_by_client[client])) for client in sorted(blobs_by_client)]


def models_seen(api, model, rounds=2, mods=(compression_mod,), **options):
    """What each client got in the last round."""
    seen = {}

    def update(client, arrays, config):
        rng = np.random.default_rng(client)
        seen[client] = [a - rng.normal(size=a.shape).astype(a.dtype) for a in arrays]
        return arrays

    toy = Toy(clients=4, mods=list(mods), update=update)
    train(api, Server(model=model), toy, rounds, **options)
    return [seen[client] for client in range(4)]


@pytest.mark.parametrize(("compression", "down", "up"), [("auto", 5, 2), (3, 3, 3)])
def test_the_ledger_charges_what_travelled_and_the_coding(api, compression, down, up, tmp_path):
    toy, server = Toy(clients=4, mods=[air := Air(), compression_mod]), Server(model=[WEIGHTS])
    train(api, server, toy, compression=compression, scenario=DECLARED, out=tmp_path)
    ledger = load_run(tmp_path)
    assert ledger.settings["compression"] == compression
    assert column(ledger, "downlink_bits") == bits_of(air.down)
    assert column(ledger, "uplink_bits") == bits_of(air.up)
    assert bits_of(air.down) == pytest.approx([down * WEIGHTS.size] * 4, rel=0.07)
    assert bits_of(air.up) == pytest.approx([up * WEIGHTS.size] * 4, rel=0.1)
    coding = 53 * WEIGHTS.size + 1.5 * np.array(bits_of(air.down)) + 4.5 * np.array(bits_of(air.up))
    assert column(ledger, "coding_cycles") == pytest.approx(coding)
    assert column(ledger, "cycles") == pytest.approx(coding + 2e4 * samples_of(np.arange(4)))
    assert not ledger.settings["notes"]


def test_training_follows_the_uncoded_run_and_no_download_error_builds_up(api):
    exact = models_seen(api, [WEIGHTS], 9, mods=[])[0][0]
    coded = np.array([arrays[0] for arrays in models_seen(api, [WEIGHTS], 9, compression=5)])
    errors = coded - exact
    assert (exact - WEIGHTS).std() > 4
    assert errors.std(axis=(1, 2)) == pytest.approx(0.053 * exact.std(), rel=0.1)
    assert errors.mean(axis=0).std() < 0.55 * errors.std()  # each client has its own draws


@pytest.mark.notes("idle-round")
def test_both_ends_see_ordinary_arrays_of_their_own_types():
    whole, odd = np.array([2**53 + 1, -7]), np.array([np.nan, np.inf, 1.5] * 20, "f4")
    model = {"half": WEIGHTS.astype("f2"), "wide": WEIGHTS.astype("f8").T, "count": whole}
    model |= {"odd": odd, "none": np.zeros((0, 3), "f4"), "one": np.array(3, "f4")}
    model |= {"zeros": np.zeros(500, "f4"), "complex": np.full(20, 1j)}
    got = []

    def echo(message, context, call_next):
        got.append(message.content["arrays"])
        records = {
            "arrays": got[-1],
            "metrics": MetricRecord({"num-examples": 1, "mmimo-flops": 1e6}),
        }
        return Message(RecordDict(records), reply_to=message)

    class Keeping(FedAvg):
        def aggregate_train(self, server_round, replies):
            got.extend(each.content["arrays"] for each in replies)
            return None, None

    strategy = EnergyAware(Keeping(fraction_evaluate=0.0), compression=4)
    record = {key: Array(values) for key, values in model.items()}
    Toy(clients=2, mods=[compression_mod, echo]).run(strategy, 1, record)
    for at, arrays in enumerate(got):
        assert list(arrays) == list(model)
        for key, sent in model.items():
            assert (arrays[key].numpy().dtype, arrays[key].shape) == (sent.dtype, sent.shape)
            rounded = at < 2 and key in ("half", "wide")
            assert np.array_equal(arrays[key].numpy(), sent, equal_nan=True) != rounded
    assert len(got) == 4


def test_a_reply_with_other_names_and_further_arrays_is_coded():
    def scaffold(message, context, call_next):
        (weights,) = message.content["arrays"].to_numpy_ndarrays()
        arrays = {"w": weights + 1, "control": 1e-3 * WEIGHTS, "own": np.linspace(0, 1, 77)}
        records = {"update": ArrayRecord({key: Array(each) for key, each in arrays.items()})}
        records["metrics"] = MetricRecord({"num-examples": 1, "mmimo-flops": 1e6})
        return Message(RecordDict(records), reply_to=message)

    strategy = EnergyAware(FedAvg(fraction_evaluate=0.0), compression=4)
    result = Toy(clients=2, mods=[compression_mod, scaffold]).run(strategy, 1, [WEIGHTS])
    weights, control, own = result.arrays.to_numpy_ndarrays()
    assert weights == pytest.approx(WEIGHTS + 1, abs=1e-4)
    assert (control - 1e-3 * WEIGHTS).std() < 0.15e-3 * WEIGHTS.std()
    assert np.array_equal(own, np.linspace(0, 1, 77))
    assert max(column(strategy.ledger, "uplink_bits")) < 9 * WEIGHTS.size


def test_a_client_that_forgets_everything_changes_nothing(api):
    def restart(message, context, call_next):
        assert not context.state
        reply = call_next(message, context)
        assert not context.state
        return reply

    options = {"compression": "auto", "selection": "random", "scenario": Scenario(dropout=0.3)}
    plain = models_seen(api, [WEIGHTS], 4, **options)
    assert np.array_equal(
        plain, models_seen(api, [WEIGHTS], 4, [restart, compression_mod], **options)
    )
    assert not np.array_equal(plain, models_seen(api, [WEIGHTS], 4, seed=1, **options))


@pytest.mark.notes("no-metric")
def test_evaluation_gets_the_exact_model(api):
    toy, server = Toy(clients=4, mods=[compression_mod]), Server(model=[WEIGHTS], evaluate=1.0)
    ledger = train(api, server, toy, compression=2, charge_evaluation=True)
    assert column(ledger, "downlink_bits", phase="evaluate") == [32 * WEIGHTS.size] * 4
    assert column(ledger, "coding_cycles", phase="evaluate") == [0] * 4


def test_the_mod_is_idle_without_compression(api):
    assert np.array_equal(models_seen(api, [WEIGHTS]), models_seen(api, [WEIGHTS], mods=[]))


@pytest.mark.parametrize("mods", [[], [meter_mod]])
def test_a_missing_mod_is_an_error_in_round_1(api, mods, tmp_path):
    with pytest.raises(InputError, match=r"Add fl_mmimo_flower\.compression_mod"):
        train(api, toy=Toy(clients=4, mods=mods), rounds=3, compression="auto", out=tmp_path)
    assert load_run(tmp_path).settings["status"] == "failed"


@pytest.mark.parametrize("answer", ["echo", "own"])
def test_so_it_is_if_the_app_never_reads_the_model(answer):
    def blind(message, context, call_next):
        arrays = message.content.get("arrays") if answer == "echo" else None
        records = {"arrays": arrays or ArrayRecord([WEIGHTS]), "config": ConfigRecord()}
        return Message(RecordDict(records), reply_to=message)

    with pytest.raises(InputError, match="compression_mod"):
        train("message", Server(model=[WEIGHTS]), Toy(clients=2, mods=[blind]), compression=4)


@pytest.mark.notes("idle-round")
def test_clients_that_all_crash_are_not_blamed_on_the_mod(api):
    toy = Toy(clients=4, mods=[meter_mod, compression_mod], update=lambda *_: 1 / 0)
    assert column(train(api, toy=toy, compression=4), "outcome") == ["failed"] * 4


TAMPERING = {
    "truncated": lambda a: Array(a.dtype, a.shape, a.stype, a.data[:-9]),
    "empty": lambda a: Array(a.dtype, a.shape, a.stype, b"\0"),
    "relabelled": lambda a: Array("float32", (10**6, 10**6), a.stype, a.data),
    "plain": lambda a: Array(WEIGHTS),
}


@pytest.mark.notes("unreadable-update")
@pytest.mark.parametrize("how", TAMPERING)
def test_a_bad_payload_fails_its_client_alone(api, how):
    how = "truncated" if (api, how) == ("legacy", "relabelled") else how  # it has no labels
    toy, server = (
        Toy(clients=4, mods=[Air(TAMPERING[how]), compression_mod]),
        Server(model=[WEIGHTS]),
    )
    ledger = train(api, server, toy, rounds=2, compression="auto")
    assert column(ledger, "outcome") == ["trained", "failed", "trained", "trained"] * 2
    assert server.arrived == [[0, 2, 3]] * 2
    assert min(column(ledger, "energy_j")) > 0
    assert "client 1 in round 1" in noted(ledger, "couldn't be read")[0]


def test_differential_privacy_is_refused(api):
    with pytest.raises(InputError, match="clipping norm"):
        Server(private=True).wrapped(api, 4, compression="auto", on_infeasible="extend")


def test_local_noise_inside_the_coder_works():
    toy = Toy(clients=4, mods=[compression_mod, LocalDpMod(1.0, 1.0, 10.0, 1e-3)])
    assert column(train("message", toy=toy, compression=4), "outcome") == ["trained"] * 4


def test_secure_aggregation_is_refused():
    strategy, server = Server().wrapped("legacy", 4, compression="auto"), ServerApp()

    @server.main()
    def main(grid, context):
        secure = SecAggPlusWorkflow(num_shares=3, reconstruction_threshold=2)
        DefaultWorkflow(secure)(grid, LegacyContext(context, ServerConfig(1), strategy))

    toy = Toy(mods=[secaggplus_mod, compression_mod])
    with pytest.raises(InputError, match="secure aggregation"):
        simulate(server, toy.legacy_app(), 4, engine="local")
    assert not toy.configs


@pytest.mark.parametrize("value", [0, -1, 33, "8 bits", True, float("nan"), [4]])
def test_a_bad_setting_is_refused(value):
    with pytest.raises(InputError, match="compression"):
        EnergyAware(FedAvg(), compression=value)


def test_the_server_keeps_no_model_for_its_clients():
    held, model = [], np.tile(WEIGHTS, 10)

    def evaluate(round_, _):
        gc.collect()
        held.append(tracemalloc.get_traced_memory()[0])

    inner = FedAvg(fraction_train=0.1, fraction_evaluate=0.0)
    strategy = EnergyAware(inner, "sync", selection="round-robin", compression=2)
    tracemalloc.start()
    Toy(clients=40, mods=[compression_mod]).run(strategy, 10, [model], evaluate_fn=evaluate)
    tracemalloc.stop()
    assert strategy.ledger.participation() == [1] * 40
    assert held[-1] - held[2] < model.nbytes


def test_a_torch_model_with_batch_norm_trains_and_its_coding_is_not_metered():
    torch = pytest.importorskip("torch")
    torch.manual_seed(0)
    layers = torch.nn.Linear(40, 64), torch.nn.BatchNorm1d(64), torch.nn.Linear(64, 1)
    model, inputs = torch.nn.Sequential(*layers), torch.randn(50, 40)
    first, losses = ArrayRecord(model.state_dict()), []

    def step(message, context, call_next):
        if "arrays" not in message.content:
            return call_next(message, context)
        model.load_state_dict(message.content["arrays"].to_torch_state_dict())
        optimiser = torch.optim.SGD(model.parameters(), lr=0.05)
        optimiser.zero_grad()
        (loss := (model(inputs)[:, 0] - inputs[:, 0]).square().mean()).backward()
        optimiser.step()
        losses.append(loss.item())
        metrics = MetricRecord({"num-examples": 50})
        content = RecordDict({"arrays": ArrayRecord(model.state_dict()), "metrics": metrics})
        return Message(content, reply_to=message)

    strategy = EnergyAware(FedAvg(fraction_evaluate=0.0), compression="auto")
    toy = Toy(clients=2, mods=[meter_mod, compression_mod, step])
    last = toy.run(strategy, 12, dict(first)).arrays.to_torch_state_dict()
    assert losses[-1] < losses[0] / 5
    assert last["1.num_batches_tracked"] == 12
    assert (last["1.running_var"] > 0).all()
    multiply_adds = 50 * (2 * 40 * 64 + 3 * 64)
    for row in strategy.ledger.clients:
        assert row["cycles"] - row["coding_cycles"] == pytest.approx(multiply_adds / 2)
