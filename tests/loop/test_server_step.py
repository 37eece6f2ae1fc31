"""The server's step and the running mean, through every door."""

import numpy as np
import pytest
import torch
from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.client import NumPyClient
from flwr.clientapp import ClientApp
from flwr.common import ndarrays_to_parameters
from flwr.server import ServerAppComponents, ServerConfig
from flwr.server.strategy import FedAvg as LegacyFedAvg
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg

from fl_mmimo import InputError, Order, Run, compare
from fl_mmimo_flower import EnergyAware, LegacyEnergyAware, simulate

STEPS = [None, "momentum", "adam", "muon"]


def drawn(seed, *shape):
    return np.random.default_rng(seed).standard_normal(shape).astype("f4")


FIRST = [drawn(0, 40, 30), drawn(1, 40)]


def trained(model, client):
    return [each + 0.1 * (drawn(client + 9, *each.shape) - each) for each in model]


def play(model, train, rounds=3, **options):
    with Run(3, "async", meter=False, **options) as run:
        model, seen = run.restore(model), []
        while run.rounds < rounds:
            for turn in (this := run.round(model, [0, 1, 2])):
                turn.upload(train(turn.model, turn.client), samples=turn.client + 1, flops=1e8)
            seen.append((model := this.next_model, this.averaged_model))
            this.report(0.9)
            if options.get("resume"):
                run.save(model)
    return seen, run.ledger


@pytest.mark.parametrize("step", [None, "momentum:beta=0.5,rate=2", "adam"])
def test_the_steps_by_hand(step):
    model, velocity, square, average = FIRST[0], 0, 0, 0
    for n, (following, averaged) in enumerate(play(FIRST, trained, server_step=step)[0]):
        change = np.average([trained([model], k)[0] for k in range(3)], 0, [1, 2, 3]) - model
        if step == "adam":
            velocity, square = 0.9 * velocity + 0.1 * change, 0.99 * square + 0.01 * change**2
            model = model + 0.01 * velocity / (np.sqrt(square) + 1e-3)
        else:
            velocity = 0.5 * velocity + change
            model = model + (2 * velocity if step else change)
        average += (model - average) / (1 + 0.2 * n)
        assert following[0] == pytest.approx(model, abs=1e-4)
        assert averaged[0] == pytest.approx(average, abs=1e-4)
        assert following[0].dtype == averaged[0].dtype == np.float32


def test_muon_moves_a_fresh_matrix_by_its_own_scale_in_every_direction():
    moved = play(FIRST, trained, 1, server_step="muon")[0][0][0][0] - FIRST[0]
    relative = np.linalg.svd(moved, compute_uv=False) / (0.2 * np.linalg.norm(FIRST[0], 2))
    assert 0.6 < relative.min() < relative.max() < 1.25


@pytest.mark.parametrize("kind", ["pretrained", "zero", "mostly frozen"])
def test_muon_goes_no_further_than_momentum_when_fine_tuning(kind):
    spiked = drawn(0, 40, 30) + 3 * np.outer(drawn(1, 40), drawn(2, 30))
    model = {"pretrained": [spiked], "zero": [0 * spiked]}.get(kind, [FIRST[0], drawn(3, 99, 99)])
    nudge = 1e-3 * drawn(5, 40, 30)
    seen, _ = play(model, lambda own, _: [own[0] + nudge, *own[1:]], 1, server_step="muon")
    distance = np.linalg.norm(seen[0][0][0] - model[0])
    assert distance == pytest.approx(1.7 * np.linalg.norm(nudge), rel=0.01)


@pytest.mark.parametrize("compression", [None, "auto"])
@pytest.mark.parametrize("step", STEPS)
def test_what_isnt_an_ordinary_weight_is_respected(step, compression):
    kept, weight = drawn(3, 40, 30) > 0, FIRST[0]
    model = {"weight": weight, "tied": weight, "frozen": drawn(4, 9, 9), "pruned": weight * kept}
    model |= {"mask": 1.0 * kept, "bn.running_var": np.ones(20, "f4"), "count": np.int64(0)}
    model |= {"rows": drawn(6, 40, 30)}

    def train(own, client):
        new = trained([own["weight"]], client)[0]
        own["rows"][:5] += 0.1
        stats = {"bn.running_var": own["bn.running_var"] / 4, "count": own["count"] + 2}
        return own | stats | {"weight": new, "tied": new, "pruned": (own["pruned"] + 0.1) * kept}

    last, averaged = play(model, train, server_step=step, compression=compression)[0][-1]
    for found in (last, averaged):
        assert np.array_equal(found["weight"], found["tied"])
        assert all(np.array_equal(found[key], model[key]) for key in ("frozen", "mask"))
        assert np.array_equal(found["pruned"] != 0, kept)
        assert np.array_equal(found["rows"][5:], model["rows"][5:])
    assert (last["count"], last["bn.running_var"][0]) == (6, pytest.approx(1 / 64))


def test_torch_models_come_back_in_their_own_types():
    network = torch.nn.Sequential(torch.nn.Linear(4, 4), torch.nn.BatchNorm1d(4)).bfloat16()
    seen, _ = play(
        network, lambda own, _: {k: v + 1 for k, v in own.items()}, 1, server_step="muon"
    )
    for found in seen[0]:
        assert [v.dtype for v in found.values()] == [v.dtype for v in network.state_dict().values()]
        assert (found["1.num_batches_tracked"], found["1.running_var"][0]) == (1, 2)


@pytest.mark.parametrize("step", STEPS)
def test_it_resumes_exactly(tmp_path, step):
    options = {"server_step": step, "out": tmp_path, "resume": True}
    play(FIRST, trained, 2, **options)
    resumed, whole = (
        play(FIRST, trained, 4, **options)[0],
        play(FIRST, trained, 4, server_step=step)[0],
    )
    np.testing.assert_equal(resumed, whole[2:])
    with pytest.raises(InputError, match="server_step was"):
        play(FIRST, trained, 5, **options | {"server_step": "adam:rate=1"})


def test_runs_with_other_steps_are_no_seeds_of_each_other():
    ledgers = [
        play(FIRST, trained, seed=at, server_step=s)[1] for at, s in enumerate(STEPS[:2] * 2)
    ]
    assert [row["seeds"] for row in compare(ledgers, hold=1).rows] == [2, 2]


def test_flower_takes_the_same_step_and_tests_the_running_mean(api):
    tested, rows, options = [], [], {"server_step": "muon", "design": "async"}
    options["on_round"] = rows.append
    metrics = {"mmimo-flops": 1e8}
    if api == "message":
        server, client = ServerApp(), ClientApp()

        @client.train()
        def train(message, context):
            k = context.node_config["partition-id"]
            new = ArrayRecord(trained(message.content["arrays"].to_numpy_ndarrays(), k))
            record = MetricRecord(metrics | {"num-examples": k + 1})
            return Message(RecordDict({"arrays": new, "metrics": record}), reply_to=message)

        @server.main()
        def main(grid, _):
            wrapper = EnergyAware(FedAvg(fraction_evaluate=0.0), **options)
            tested.append(wrapper.start(grid, ArrayRecord(FIRST), 3).arrays.to_numpy_ndarrays())
    else:

        class Client(NumPyClient):
            def __init__(self, k):
                self.k = k

            def fit(self, parameters, config):
                return trained(parameters, self.k), self.k + 1, metrics

        own = {"initial_parameters": ndarrays_to_parameters(FIRST), "fraction_evaluate": 0.0}
        own["evaluate_fn"] = lambda _, arrays, __: tested.append(arrays)
        parts = {"strategy": LegacyEnergyAware(LegacyFedAvg(**own), **options)}
        server = ServerApp(
            server_fn=lambda context: ServerAppComponents(config=ServerConfig(3), **parts)
        )
        client = ClientApp(lambda context: Client(context.node_config["partition-id"]).to_client())
    simulate(server, client, 3, engine="local")
    wanted = play(FIRST, trained, server_step="muon")[0][-1][1]
    assert tested[-1][0] == pytest.approx(wanted[0], abs=1e-2)
    assert [row["round"] for row in rows] == [1, 2, 3]


def test_a_step_that_the_loop_doesnt_take_or_cant_is_refused():
    with Run(2, server_step="muon", selection=lambda _: [Order(0, batch=7)]) as run:
        for turn in run.round(FIRST, cohort_size=1):
            assert (turn.batch, turn.samples) == (7, None)
            turn.upload(FIRST, flops=1e8)
        with pytest.raises(InputError, match="next_model was never read"):
            run.round(FIRST, cohort_size=1)
    with pytest.raises(InputError, match="differ in the array '1'"):
        play(FIRST, lambda own, _: own[:1])
    with pytest.raises(InputError, match="Did you mean 'rate'"):
        Run(2, server_step="muon:rat=1")
