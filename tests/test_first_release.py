"""Programs written against release 0.1.0, with the figures that it gave them.

Each name, argument and flag of its manual is used here. A failure means that somebody's program has
broken: change a figure only to correct a wrong result, and never a call.
"""

import csv
import json
import shutil
import sys
from pathlib import Path

import flwr.server.strategy as legacy
import numpy as np
import pytest
from flwr.app import MetricRecord
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg

import fl_mmimo
import fl_mmimo_flower
from fl_mmimo import (
    Allocation,
    AuditError,
    ClientTable,
    FlMmimoError,
    FlMmimoWarning,
    InfeasibleError,
    InputError,
    Ledger,
    Problem,
    Scenario,
    SelectionView,
    SolverError,
    allocate,
    audit,
    load_run,
    read_clients,
)
from fl_mmimo_flower import EnergyAware, LegacyEnergyAware, simulate
from programs import BIN, EXAMPLES, MNIST, run
from toy_clients import samples_of
from toy_flower import Toy

CLI = BIN / "fl-mmimo"
STORED = Path(__file__).parent / "data" / "run-format-1"
PARTS = ["downlink_j", "compute_j", "uplink_j", "ue_circuit_j", "pilot_j", "bs_circuit_j"]
ROUND_KEYS = {
    *("round", "design", "method", "accuracy", "energy_j", "latency_s", "cumulative_energy_j"),
    *("cumulative_time_s", *PARTS, "device_j", "base_station_j", "extra_j", "deadline_s"),
    *("trained", "dropped", "failed", "alive"),
}
CLIENT_KEYS = {
    *("round", "design", "method", "client", "name", "phase", "outcome", "gain_db", "x_m", "y_m"),
    *("samples", "cycles", "downlink_bits", "uplink_bits", "downlink_power_w", "uplink_power_w"),
    *("cpu_hz", "downlink_s", "compute_s", "uplink_s", "energy_j", "device_j", *PARTS, "battery_j"),
}
RADIO = {
    "antennas": 48,
    "deadline_s": 2.0,
    "downlink_bits": 4e6,
    "bandwidth_hz": 10e6,
    "coherence_samples": 150,
    "noise_dbm": -94.0,
    "bs_power_w": 5.0,
    "ue_power_w": 0.1,
    "pilot_power_w": 0.15,
    "alpha": 3e-28,
    "ue_circuit_w": 0.01,
    "bs_efficiency": 0.4,
    "ue_efficiency": 0.3,
    "charge_pilots": True,
}
PROBLEM = RADIO | {
    "gain_db": [-98, -107, -116],
    "cycles": [4e8, 6e8, 2e8],
    "uplink_bits": [1e6, 2e6, 3e6],
    "max_cpu_hz": [1e9, 2e9, 1.5e9],
    "bs_circuit_w": 0.02,
}
SAMPLES = [samples_of(client) for client in range(12)]


def figure(wanted):
    """A faster search of sb's orders may end up to 0.1% from the one of the release."""
    return pytest.approx(wanted, rel=1e-3)


def test_the_errors():
    assert all(
        issubclass(each, FlMmimoError) for each in (InputError, InfeasibleError, SolverError)
    )
    assert issubclass(InputError, ValueError)
    assert issubclass(AuditError, SolverError)
    with pytest.raises(InfeasibleError) as caught:
        allocate(Problem.from_dict(PROBLEM | {"deadline_s": 0.1}), "async")
    assert caught.value.shortest_deadline_s == figure(0.44173)
    assert {"EnergyAware", "LegacyEnergyAware", "simulate"} <= set(fl_mmimo_flower.__all__)


@pytest.mark.parametrize(
    ("arguments", "energy_j"),
    [
        ({}, 0.081535),
        ({"design": "asyn"}, 0.082122),
        ({"design": "syn", "method": "newton"}, 0.086606),
        ({"design": "sb", "method": "heuristic"}, 0.84949),
        ({"design": "sb", "orders": ([2, 1, 0], [0, 1, 2])}, 0.092011),
    ],
)
def test_allocate(arguments, energy_j):
    problem = Problem(**PROBLEM)
    assert problem.to_dict() == PROBLEM
    allocation = allocate(problem, **arguments)
    assert allocation.energy_j == figure(energy_j)
    assert list(allocation.energy_parts_j)[:6] == PARTS
    stored = json.loads(json.dumps(allocation.to_dict()))
    for key in ("design", "method", "energy_j", "latency_s", "lower_bound_j", "iterations"):
        assert stored[key] == getattr(allocation, key)
    assert stored["cpu_hz"] == list(allocation.cpu_hz)
    for link in ("downlink", "uplink"):
        for key in ("power_w", "duration_s", "active"):
            assert stored[link][key] == getattr(getattr(allocation, link), key).tolist()
    audit(Allocation.from_dict(stored, problem))


def test_sca():
    problem = Scenario(antennas=64).problem(gain_db=[-98, -107, -116])
    allocation = allocate(problem, "async", "sca", seed=1)
    assert allocation.energy_j == figure(0.023811)
    wanted = {"start", "phase", "objective", "energy_j", "v1", "v2", "v3", "v4"}
    assert wanted <= allocation.history[0].keys()


def test_the_path_losses():
    urban = {"carrier_ghz": 3.5, "line_of_sight": False, "bs_height_m": 25, "ue_height_m": 2}
    assert [
        fl_mmimo.paper_path_loss_db(distance_m=100),
        fl_mmimo.uma_path_loss_db(distance_m=200, **urban),
        fl_mmimo.umi_path_loss_db(200, 3.5, True, 10, 2),
        fl_mmimo.line_of_sight_probability(100, "uma"),
    ] == figure([110.5, 114.16, 91.61, 0.34767])


def test_a_scenario_file(tmp_path):
    (path := tmp_path / "cell.toml").write_text(
        "format = 1\ndeadline_s = 3\n[cell]\nside_m = 300\n[radio]\nantennas = 40\n"
        '[devices]\ndevices = "phone"\n[circuits]\nbs_preset = "bjornson-2015"\nbs_share = 0.01\n'
    )
    cell = Scenario.load(path, ue_circuit_w=0.1).replace(antennas=32)
    assert cell.to_dict()["side_m"] == 300
    assert allocate(cell.problem([-100, -110], deadline_s=2)).energy_j == figure(0.3759)
    shipped = map(Scenario.load, ("paper", "urban-macro", "moving-micro"))
    assert [allocate(each.problem([-100])).energy_j for each in shipped] == figure(
        [0.0039915, 0.65182, 0.0076222]
    )


def wrap(api, **options):
    if api == "message":
        return EnergyAware(FedAvg(fraction_train=0.34, fraction_evaluate=1.0), **options)
    inner = legacy.FedAvg(fraction_fit=0.34, on_fit_config_fn=lambda _: {"local_epochs": 2})
    return LegacyEnergyAware(inner, **options)


def trained(api, rounds=3, **options):
    strategy, toy = wrap(api, **options), Toy()
    (toy.run if api == "message" else toy.run_legacy)(strategy, rounds)
    return strategy.ledger, toy


@pytest.mark.notes("conflict", "no-effect")
@pytest.mark.parametrize("api", ["message", "legacy"])
def test_every_argument_of_the_wrappers_and_every_key_of_a_scenario(api, tmp_path):
    cell = Scenario(
        **RADIO | {"downlink_bits": None},
        clients_per_round=4,
        side_m=200,
        min_distance_m=20,
        channel="umi",
        shadowing_db=3,
        shadowing_correlation=0.5,
        carrier_ghz=2.0,
        bs_height_m=10,
        ue_height_m=2,
        speed_m_s=1.4,
        round_interval_s=5,
        decorrelation_m=20,
        uplink_bits=32_000,
        devices="phone",
        max_cpu_hz=None,
        cpu_classes_hz=[1e9, 2e9],
        cycles_per_sample=1e6,
        samples=100,
        local_epochs=2,
        battery_j=10,
        availability=1,
        dropout=0.2,
        bs_circuit_w=0,
        bs_preset="mmimo-book-1",
        bs_share=0.001,
    )
    ledger, toy = trained(
        api,
        rounds=4,
        design=["async", "sync"],
        method="newton",
        scenario=cell,
        selection="random",
        seed=7,
        out=tmp_path,
        overwrite=True,
        on_infeasible="raise",
        clients=None,
        samples=SAMPLES,
        accuracy_key="score",
        loss_key="train_loss",
        charge_evaluation=True,
        energy_budget_j=100,
        target_accuracy=0.9,
    )
    assert isinstance(ledger, Ledger)
    assert ledger.energy_j == figure(0.14767)
    assert ledger.rows_of(("sync", "newton"))[-1]["cumulative_energy_j"] == figure(0.14772)
    assert ledger.participation() == [1, 0, 0, 2, 1, 2, 0, 2, 1, 1, 1, 1]
    assert ledger.first_reaching(0.05, ("sync", "newton"))["round"] == 1
    assert (ledger.schemes, ledger.folder) == ([("async", "newton"), ("sync", "newton")], tmp_path)
    assert ledger.rounds[0].keys() >= ROUND_KEYS
    assert ledger.clients[0].keys() >= CLIENT_KEYS
    assert {"format", "status", "seed", "versions", "work"} <= load_run(tmp_path).settings.keys()
    assert [round_ for round_, _ in ledger.allocations()] == [1, 1, 2, 2, 3, 3, 4, 4]
    told = ("client", "cpu-hz", "energy-j", "downlink-s", "compute-s", "uplink-s")
    told += ("downlink-power-w", "uplink-power-w")
    assert {f"mmimo-{key}" for key in told} <= toy.configs[0][1].keys()


def test_flowers_metrics_and_a_channel_function():
    cell = Scenario(channel=lambda distance_m: 38 + 35 * np.log10(distance_m), shadowing_db=4)
    strategy = EnergyAware(FedAvg(fraction_evaluate=0.0), "sync", scenario=cell)
    result = Toy().run(strategy, 2, evaluate_fn=lambda *_: MetricRecord({"test_acc": 0.5}))
    metrics = result.train_metrics_clientapp[2]
    figures = [metrics[key] for key in ("energy_j", "cumulative_energy_j", "latency_s")]
    assert figures == figure([2.0721e-05, 4.3871e-05, 1])
    assert strategy.ledger.rounds[0]["accuracy"] == 0.5


@pytest.mark.notes("conflict", "no-metric")
def test_a_client_table(tmp_path):
    rows = "".join(f"é{k};{100 + k},5;{SAMPLES[k]};1e6;1e9;5;x\n" for k in range(12))
    header = "client;Loss;samples;cycles_per_sample;max_cpu_hz;battery_j;other\n"
    (path := tmp_path / "pool.csv").write_text(header + rows, encoding="latin-1")
    with pytest.warns(FlMmimoWarning, match="other"):
        table = read_clients(path, columns={"path_loss_db": "Loss"}, encoding="latin-1")
    assert isinstance(table, ClientTable)
    assert table.names[:2] == ("é0", "é1")
    ledger, _ = trained("message", clients=table, selection="age", on_infeasible="extend")
    assert ledger.energy_j == figure(0.014793)


@pytest.mark.notes("conflict", "no-metric")
@pytest.mark.parametrize(
    "selection",
    [
        "random",
        "round-robin",
        "best-channel",
        "proportional-fair:step=0.1",
        "age",
        "fedcs:share=0.6",
        "power-of-choice:pool=3,fresh=false",
        "power-of-choice",
        "lyapunov:v=2,budget=0.5",
        "energy-aware:fairness=0.3",
        f"{EXAMPLES / 'my_policy.py'}:patient_and_cheap",
        "oort",
        "eafl:utility_share=0.5",
    ],
    ids=lambda value: str(value)[-24:],
)
def test_the_policies(selection):
    cell = Scenario(cycles_per_sample=1e6, local_epochs=2)
    ledger, _ = trained("message", 5, selection=selection, samples=SAMPLES, scenario=cell)
    assert [1 <= row["trained"] <= 4 and row["energy_j"] > 0 for row in ledger.rounds] == [True] * 5


@pytest.mark.notes("conflict", "no-metric")
def test_the_view():
    seen = {}

    def policy(view):
        assert isinstance(view, SelectionView)
        view.state["rounds"] = view.state.get("rounds", 0) + 1
        arrays = ("gain_db", "samples", "loss", "loss_rms", "wait", "times_trained", "spent_j")
        arrays += ("battery_j", "battery_share", "rate_bps", "fastest_s", "own_energy_j")
        seen["client 3"] = [getattr(view, name)[3] for name in arrays]
        seen["prices"] = [view.price([3, 4]), view.price([3, 4], design="sync")]
        seen["prices"] += [view.shortest_s([3, 4]), view.shortest_s([3, 4], design="sync")]
        seen["plain"] = [view.round, view.cohort_size, view.deadline_s, view.design, view.state]
        seen["plain"] += [view.available.all(), len(view.candidates), *view.ask_losses([5, 6])]
        seen["plain"] += [view.best(view.samples, count=2), view.rng.integers(1000)]
        return [3]

    cell = Scenario(cycles_per_sample=1e6, battery_j=1)
    trained("message", 2, selection=policy, samples=SAMPLES, scenario=cell)
    assert seen["client 3"] == figure(
        [-101.47, 80, 4, 4, 1, 1, 0.00041082, 0.99959, 0.99959, 2.0217e08, 0.080289, 0.0004178]
    )
    assert seen["prices"] == figure([0.001015, 0.0010168, 0.090565, 0.090568])
    assert seen["plain"] == [2, 4, 1.0, "sb", {"rounds": 2}, True, 12, 5, 6, [11, 10], 869]


def test_simulate():
    server, nodes = ServerApp(), []
    server.main()(lambda grid, context: nodes.extend(grid.get_node_ids()))
    options = {"engine": "local", "ray_address": None, "verbose": False}
    simulate(server_app=server, client_app=ClientApp(), num_clients=3, **options)
    assert len(nodes) == 3


def rows_of(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def test_the_allocate_command(tmp_path):
    (path := tmp_path / "trace.csv").write_text("round,client,far\n1,a,50\n2,a,60\n2,b,90\n")
    flags = ["--design", "async", "--method", "newton", "--json", "--round", 2, "--seed", 1]
    flags += ["--scenario", "urban-macro", "--set", "bs_share=0.05", "--deadline", 3]
    flags += ["--antennas", 32, "--devices", "phone", "--column", "distance_m=far"]
    flags += ["--encoding", "ascii", "--timeline", tmp_path / "round.png"]
    printed = json.loads(run(CLI, "allocate", path, *flags).stdout)
    assert (printed["energy_j"], printed["clients"]) == (figure(0.37959), ["a", "b"])
    assert (tmp_path / "round.png").exists()
    late = run(CLI, "allocate", EXAMPLES / "clients.csv", "--deadline-s", 0.01, fails=True)
    assert (late.returncode, run(CLI, "allocate", "none", fails=True).returncode) == (3, 2)
    assert run(CLI, "--version").stdout.startswith("0.")


def test_the_sweep_and_reproduce_commands(tmp_path):
    shared = ["--method", "newton", "--drops", 3, "--seed", 2, "--workers", 1, "--out", tmp_path]
    shared += ["--overwrite"]
    flags = ["--design", "sync", "--design", "async", "--scenario", "paper", "--set", "side_m=200"]
    flags += ["--deadline", 2, "--antennas", 50, "--devices", "phone"]
    run(CLI, "sweep", "clients_per_round", "2,4", *flags, *shared)
    run(CLI, "reproduce", "heuristics", *shared)
    medians_j = [
        float(rows_of(tmp_path / f"{name}.csv")[-1]["energy_j_median"])
        for name in ("sweep-clients_per_round", "heuristics")
    ]
    assert medians_j == figure([0.014809, 0.88271])


def test_a_stored_run_opens_plots_and_resumes(tmp_path):
    shutil.copytree(STORED, out := tmp_path / "run")
    assert load_run(out).energy_j == figure(0.056849)
    run(CLI, "plot", out, STORED, "--out", tmp_path / "both.svg")
    run(CLI, "plot", out, "--timeline", 1)
    run(CLI, "plot", out, "--round", 2)
    assert all(each.exists() for each in (tmp_path / "both.svg", out / "timeline-2.png"))
    run(*MNIST, "--resume", out, "--rounds", 3, "--lr", 0.05, "--local-epochs", 1)
    resumed, before = load_run(out), load_run(STORED)
    assert (resumed.rounds[:12], resumed.clients[:24]) == (before.rounds, before.clients)
    assert resumed.energy_j == figure(0.083693)


def test_the_mnist_command(tmp_path):
    (path := tmp_path / "pool.csv").write_text("far,samples\n50,300\n80,200\n110,400\n")
    flags = ["--design", "sb", "--method", "newton", "--rounds", 2, "--seed", 1, "--offline"]
    flags += ["--out", tmp_path / "run", "--overwrite", "--selection", "age", "--verbose"]
    flags += ["--on-infeasible", "extend", "--target-accuracy", 0.99, "--energy-budget", 50]
    flags += ["--engine", "local", "--model", "mlp", "--partition", "iid", "--epochs", 1]
    flags += ["--clients-per-round", 2, "--batch-size", 16, "--learning-rate", 0.02]
    flags += ["--scenario", "paper", "--set", "ue_circuit_w=0.01", "--deadline", 0.1]
    flags += ["--antennas", 32, "--devices", "phone", "--client-table", path]
    run(BIN / "fl-mmimo-mnist", *flags, "--column", "distance_m=far", "--encoding", "ascii")
    assert load_run(tmp_path / "run").energy_j == figure(0.10935)
    elsewhere = ["--data-dir", tmp_path, "--clients", 5, "--ray-address", "127.0.0.1:x"]
    assert "-idx3-ubyte" in run(*MNIST, *elsewhere, cwd=tmp_path, fails=True).stderr


def test_the_comparison_command(tmp_path):
    command = [sys.executable, EXAMPLES / "compare_selection.py", "--out", tmp_path]
    flags = ["--policy", "age@2", "--seeds", 1, "--first-seed", 4, "--rounds", 2, "--keep-going"]
    flags += ["--target-accuracy", 0.05, "--design", "async", "--partition", "iid", "--offline"]
    flags += ["--model", "cnn", "--clients", 30, "--scenario", "paper", "--set", "deadline_s=2"]
    run(*command, *flags)
    assert load_run(tmp_path / "age@2-seed4").energy_j == figure(0.00088356)
    assert rows_of(tmp_path / "comparison.csv")[0]["policy"] == "age@2"
    elsewhere = ["--full", "--selection", "age", "--data-dir", tmp_path]
    said = run(*command, *elsewhere, "--ray-address", "127.0.0.1:x", fails=True).stderr
    assert "-idx3-ubyte" in said
