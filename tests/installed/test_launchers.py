"""Each of Flower's launchers, on whichever release is installed, costs what a plain loop does."""

import socket
import sys
import threading
from contextlib import ExitStack
from importlib import metadata

import flwr
import legacy_clients
import pytest
from flwr.common import ndarrays_to_parameters
from flwr.server import ServerConfig
from flwr.server.strategy import FedAvg
from legacy_clients import MODEL, client_fn, step

import fl_mmimo_flower
from fl_mmimo import Run, Scenario, load_run
from fl_mmimo.common.offline import ray_cluster
from fl_mmimo_flower import LegacyEnergyAware, wrap_client
from ledgers import table
from programs import BIN, free_port, run, started, wait_until

RELEASE = tuple(map(int, metadata.version("flwr").split(".")[:2]))
POOL, ROUNDS = 4, 3
OPTIONS = {"scenario": Scenario(), "selection": "power-of-choice", "compression": 6, "seed": 3}
ONE_CPU = {"num_cpus": 1, "num_gpus": 0.0}


class Fixed(FedAvg):
    """Sends the same model in each round, so that the coded sizes can be compared to the bit."""

    def aggregate_fit(self, server_round, results, failures):
        assert not failures
        for proxy, result in results:
            self.updates.append(
                (result.num_examples, super().aggregate_fit(0, [(proxy, result)], []))
            )
        return ndarrays_to_parameters(MODEL), {}


def strategy(**options):
    first = ndarrays_to_parameters(MODEL)
    inner = Fixed(
        fraction_fit=0.5,
        fraction_evaluate=0.0,
        min_available_clients=POOL,
        initial_parameters=first,
    )
    inner.updates = []
    return LegacyEnergyAware(inner, **OPTIONS | options)


def check(wrapped):
    plain, keys = Run(POOL, meter=False, **OPTIONS), ("client", "gain_db", "uplink_bits", "cycles")
    for _ in range(ROUNDS):
        for turn in (this := plain.round(MODEL, cohort_size=2, probe=lambda k, _: (k, 10, 4e5))):
            client = turn.client
            turn.upload(step(client, turn.model), 50 + 10 * client, flops=4e7 * (1 + client))
        assert this.updates
    ours, theirs = (
        [[row[key] for key in (*keys, "energy_j")] for row in rows if row["phase"] == "train"]
        for rows in (wrapped.ledger.clients, plain.ledger.clients)
    )
    assert (ours, len(ours), wrapped.ledger.settings["notes"]) == (theirs, 2 * ROUNDS, [])
    for samples, (parameters, _) in wrapped.updates:
        (update,) = flwr.common.parameters_to_ndarrays(parameters)
        assert update == pytest.approx(step((samples - 50) / 10, MODEL)[0], abs=0.1)


@pytest.fixture
def _ray():
    with ray_cluster(None):
        yield


def start_simulation(wrapped, make_client, **pool):
    flwr.simulation.start_simulation(
        client_fn=make_client,
        config=ServerConfig(num_rounds=ROUNDS),
        strategy=wrapped,
        client_resources=ONE_CPU,
        keep_initialised=True,
        **pool or {"num_clients": POOL},
    )


@pytest.mark.usefixtures("_ray")
def test_start_simulation():
    start_simulation(wrapped := strategy(), wrap_client(client_fn))
    check(wrapped)


@pytest.mark.usefixtures("_ray")
def test_without_wrap_client_the_numbers_are_right():
    start_simulation(wrapped := strategy(compression=None, selection="random"), client_fn)
    assert [row["samples"] - 10 * row["client"] for row in wrapped.ledger.clients] == [50] * 6


@pytest.mark.skipif(RELEASE > (1, 9), reason="Later releases take no ids of the user's")
@pytest.mark.usefixtures("_ray")
@pytest.mark.notes("unused-rows")
def test_ids_that_are_names_find_their_rows(tmp_path):
    ids = ["7", "2", "5", "0"] if RELEASE >= (1, 8) else list("dbca")  # 1.8 needs numbers
    names = list(map(str, range(8))) if RELEASE >= (1, 8) else list("abcd")
    clients = table(tmp_path, client=names, gain_db=[-90 - at for at in range(len(names))])
    wrapped = strategy(clients=clients, compression=None, selection="round-robin")
    start_simulation(wrapped, lambda cid: client_fn(names.index(cid)), clients_ids=ids)
    assert {row["name"] for row in wrapped.ledger.clients} == set(ids)
    assert all(row["samples"] == 50 - 10 * (row["gain_db"] + 90) for row in wrapped.ledger.clients)


@pytest.mark.skipif(RELEASE < (1, 8), reason="run_simulation came with 1.8")
@pytest.mark.usefixtures("_ray")
def test_run_simulation():
    wrapped = strategy()
    server = flwr.server.ServerApp(config=ServerConfig(num_rounds=ROUNDS), strategy=wrapped)
    client = flwr.client.ClientApp(client_fn=wrap_client(client_fn))
    with ray_cluster(None):
        flwr.simulation.run_simulation(
            server, client, POOL, backend_config={"client_resources": ONE_CPU}
        )
    check(wrapped)


@pytest.mark.skipif(RELEASE < (1, 22), reason="The Message API's strategies came with 1.22")
@pytest.mark.usefixtures("_ray")
def test_the_message_api_and_the_mods():
    from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
    from flwr.serverapp.strategy import FedAvg

    mods = [fl_mmimo_flower.meter_mod, fl_mmimo_flower.compression_mod]
    server, client = flwr.server.ServerApp(), flwr.client.ClientApp(mods=mods)
    inner = FedAvg(fraction_train=0.5, fraction_evaluate=0.0, min_available_nodes=POOL)
    wrapped = fl_mmimo_flower.EnergyAware(inner, compression=6, selection="round-robin")

    @client.train()
    def train(message, context):
        samples = 50 + 10 * context.node_config["partition-id"]
        metrics = MetricRecord({"num-examples": samples, "mmimo-flops": 4e7})
        content = RecordDict({"arrays": message.content["arrays"], "metrics": metrics})
        return Message(content, reply_to=message)

    server.main()(lambda grid, _: wrapped.start(grid, ArrayRecord(MODEL), 2))
    with ray_cluster(None):
        flwr.simulation.run_simulation(
            server, client, POOL, backend_config={"client_resources": ONE_CPU}
        )
    rows = wrapped.ledger.clients
    assert [(row["samples"], row["outcome"]) for row in rows] == [
        (n, "trained") for n in (50, 60, 70, 80)
    ]
    assert max(row["downlink_bits"] for row in rows) < 8 * MODEL[0].size


def test_start_server():
    port, wrapped = free_port(), strategy()

    def listens():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    def start_clients(stack):
        wait_until(listens)
        for cid in (2, 0, 3, 1):
            stack.enter_context(started(sys.executable, legacy_clients.__file__, address, cid))

    address = f"127.0.0.1:{port}"
    with ExitStack() as stack:
        threading.Thread(target=start_clients, args=[stack]).start()
        config = ServerConfig(num_rounds=ROUNDS, round_timeout=120)
        flwr.server.start_server(server_address=address, config=config, strategy=wrapped)
    check(wrapped)


@pytest.mark.parametrize(
    ("name", "first"), [("EnergyAware", (1, 22)), ("meter_mod", (1, 22)), ("simulate", (1, 38))]
)
def test_what_a_release_cannot_have_names_the_one_that_it_needs(name, first):
    if first <= RELEASE:
        assert name in dir(fl_mmimo_flower)
        return
    with pytest.raises(ImportError, match=rf"{name} needs Flower 1\.{first[1]} or newer"):
        getattr(fl_mmimo_flower, name)


def test_the_commands_work_with_the_libraries_that_the_release_allows(tmp_path):
    for command in (["fl-mmimo"], ["fl-mmimo", "replay"], ["fl-mmimo-mnist"]):
        assert f"Usage: {command[0]}" in run(BIN / command[0], *command[1:], "--help").stdout
    (log := tmp_path / "log.csv").write_text(
        "round,client,downlink_bits,uplink_bits,flops\n1,0,8e6,8e6,1e9"
    )
    flags = ("--design", "sync", "--design", "sb", "--seed", 2, "--overwrite")
    run(BIN / "fl-mmimo", "replay", log, "--out", tmp_path / "run", *flags)
    assert (
        len(load_run(tmp_path / "run").rounds),
        load_run(tmp_path / "run").settings["seed"],
    ) == (2, 2)
    run(BIN / "fl-mmimo", "allocate", table(tmp_path, gain_db=[-100, -110]), "--design", "sync")
    assert "requires an argument" in run(BIN / "fl-mmimo", "replay", fails=True).stderr
    assert "--wrong" in run(BIN / "fl-mmimo", "plot", tmp_path, "--wrong", fails=True).stderr
