"""Programs written against release 0.2.0, with the figures that it gave them.

Each name, argument and flag that its manual added to the first release's is used here. A failure
means that somebody's program has broken. Change a call only as the changelog tells users to.
"""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from flwr.app import MetricRecord
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp

import fl_mmimo_flower
from either_api import Server, train
from fl_mmimo import Order, Problem, Scenario, allocate, link_times_s, load_run, read_clients
from fl_mmimo_flower import compression_mod, meter_mod, simulate
from ledgers import column
from programs import BIN, EXAMPLES, MNIST, run
from test_first_release import PROBLEM, figure, rows_of
from toy_clients import samples_of
from toy_flower import Toy

CLI = BIN / "fl-mmimo"
DATA = Path(__file__).parent / "data"
STORED = DATA / "run-format-2"
OWN_ALLOCATOR = f"{EXAMPLES / 'my_allocator.py'}:fair"
WEIGHTS = [np.random.default_rng(0).normal(size=(100, 200)).astype("f4")]
SAMPLES = [samples_of(client) for client in range(12)]


def obedient(clients=12, **options):
    toy = Toy(clients, mods=[meter_mod, compression_mod], states_work=False, **options)

    def count(client):
        config = next(config for each, config in reversed(toy.configs) if each == client)
        return config.get("mmimo-samples", samples_of(client))

    toy.count, toy.metrics = count, lambda client: {"mmimo-flops": 4e5 * count(client)}
    return toy


def test_the_names():
    assert {"compression_mod", "meter_mod"} <= set(fl_mmimo_flower.__all__)


@pytest.mark.parametrize(
    ("keys", "wanted"),
    [
        (
            {"cpu_static_w": [0.2, 0.1, 0], "min_cpu_hz": 5e8, "alpha": [1e-28, 2e-28, 3e-28]},
            0.26887,
        ),
        ({"downlink_bits": [1e6, 2e6, 4e6], "ue_circuit_w": [0, 0.1, 0.4]}, 0.17873),
        ({"precoder": "mr", "ue_efficiency": [0.2, 0.5, 1], "deadline_s": 9}, 0.078602),
        ({"time_price_w": 0.5}, 0.19401),
    ],
)
def test_the_keys_of_a_problem(keys, wanted):
    assert allocate(Problem(**PROBLEM | keys), "async").energy_j == figure(wanted)


def test_an_allocator_of_ones_own():
    problem = Problem(**PROBLEM)
    answer = {"downlink_power_w": 1, "uplink_power_w": [0.1, 0.1, 0.1]}
    down_s, up_s = link_times_s(problem, "sync", answer)
    assert [*down_s, *up_s] == figure([0.036476, 0.049793, 0.078702, 0.010079, 0.028789, 0.080103])
    found = allocate(problem, "sync", method=lambda *_: answer | {"cpu_hz": 1e9})
    assert [found.energy_j, found.excess_over_newton] == figure([0.65294, 6.5392])
    assert allocate(problem, "sb", OWN_ALLOCATOR).to_dict()["excess_over_newton"] == figure(9.4345)


def test_the_keys_of_a_scenario():
    cells = [
        Scenario.load("measured-phones"),
        Scenario(devices=["pixel-3", "pixel-6"], precoder="mr", deadline_s=5, time_price_w=0.1),
        Scenario(devices="phone", cpu_static_w=0.1, min_cpu_hz=5e8, noise_figure_db=7),
        Scenario(noise_density_dbm_hz=-170, bandwidth_hz=4e7),
    ]
    assert [allocate(each.problem([-100, -110])).energy_j for each in cells] == figure(
        [0.93267, 0.36718, 0.13618, 0.0069979]
    )


@pytest.mark.parametrize(
    ("selection", "compression"),
    [
        ("random", "auto"),
        ("random", 3),
        ("one-line", None),
        ("oort:fedscale=true", None),
        ("joint", None),
        ("joint:batch=8,horizon=20,clients=false,bits=false", None),
    ],
)
def test_compression_and_the_policies(api, selection, compression):
    options = {"selection": selection, "compression": compression, "samples": SAMPLES}
    server, cell = Server(fraction=0.34, model=WEIGHTS), Scenario.load("measured-phones")
    cell = cell.replace(local_epochs=2)
    ledger = train(api, server, obedient(), 5, scenario=cell, **options)
    assert [1 <= row["trained"] <= 4 and row["energy_j"] > 0 for row in ledger.rounds] == [True] * 5
    is_coded = selection == "joint" or compression is not None
    assert (max(column(ledger, "uplink_bits")) < 8 * WEIGHTS[0].size) == is_coded


def test_orders_and_the_view(api):
    order = Order(3, samples=16, downlink_bits_per_value=8, uplink_bits_per_value=1)
    seen = []

    def policy(view):
        tariff = view.tariff(second_j=0.5, cohort_size=2)
        seen[:] = [view.extends, *view.bits_per_value, view.time_price_w, view.samples_trained[3]]
        seen.extend([view.own_device_j[3], view.price([order, 4]), view.shortest_s([order])])
        seen.extend(e.of(16, 8, 1)[3] for e in (tariff.cost_j, tariff.time_s, tariff.fastest_s))
        return [order, 4]

    cell, toy = Scenario(deadline_s=1, cycles_per_sample=1e5, local_epochs=1), obedient()
    options = {"selection": policy, "compression": "auto", "samples": SAMPLES}
    ledger = train(api, Server(model=WEIGHTS), toy, 3, scenario=cell, **options)
    assert seen == figure(
        [
            0,
            5,
            2,
            3.3908e-07,
            32,
            4.0757e-07,
            6.4437e-05,
            0.0023965,
            0.0022695,
            0.0032845,
            0.0023295,
        ]
    )
    told = [(c["mmimo-first-sample"], c["mmimo-samples"]) for k, c in toy.configs if k == 3]
    assert told == [(0, 16), (16, 16), (32, 16)]
    assert column(ledger, "coding_cycles", 3) == figure([1.3948e06, 1.4046e06])


@pytest.mark.notes("run-ended")
def test_an_automatic_deadline_a_held_target_and_the_ledger(api, tmp_path):
    server = Server(evaluate=1.0, central=lambda round_: {"score": round_ / 10})
    toy = Toy(4, metrics=lambda client: {"mmimo-cycles": 3e9 + 1e9 * client})
    options = {"scenario": Scenario(deadline_s="auto"), "accuracy_key": "score", "out": tmp_path}
    train(api, server, toy, 9, method=OWN_ALLOCATOR, target_accuracy=0.25, hold=2, **options)
    ledger = load_run(tmp_path)
    assert [(row["trained"], row["latency_s"] > 3) for row in ledger.rows_of()] == [(4, True)] * 3
    assert ledger.first_reaching(0.25, hold=2) == ledger.rows_of()[-1]
    assert {"notes", "model_bits", "source_digests"} <= ledger.settings.keys()
    assert (ledger.rounds[0]["late_s"], ledger.rounds[0]["federated_accuracy"]) == figure(
        (0, 0.015)
    )
    assert [ledger.clients[0][f"{key}_source"] for key in ("samples", "cycles")] == ["reported"] * 2


def test_a_run_config():
    server, found = ServerApp(), []
    server.main()(lambda grid, context: found.append(context.run_config))
    simulate(server, ClientApp(), 2, engine="local", run_config={"params": {"eta": 0.1}})
    assert found == [{"params.eta": 0.1}]


@pytest.mark.notes("idle-round")
def test_the_meter_counts_torch():
    torch = pytest.importorskip("torch")
    toy = Toy(
        2,
        mods=[meter_mod],
        states_work=False,
        update=lambda *_: [(torch.eye(8) @ torch.eye(8)).numpy()],
    )
    server = Server(aggregate=lambda *_: None, central=lambda _: MetricRecord({"acc": 0.5}))
    assert column(train("message", server, toy), "cycles") == [2 * 8**3 / 4] * 2


@pytest.mark.notes("assumed", "sampled-rows")
def test_reading_tables_and_matrices(tmp_path):
    np.savez(matrix := tmp_path / "gains.npz", beta=[[90, 100, 110], [95, 105, 115]], other=[1])
    options = {"sheet": "beta", "matrix_rows": "rounds", "matrix_scale": "path_loss_db"}
    table = read_clients(matrix, **options, sample_rows=2, seed=1)
    assert (table.names, bool(table.notes)) == (("1", "2"), True)
    flags = ["--variable", "beta", "--matrix-rows", "rounds", "--matrix-scale", "path_loss_db"]
    flags += ["--sample-rows", 2, "--round", 2, "--method", OWN_ALLOCATOR, "--json"]
    assert json.loads(run(CLI, "allocate", matrix, *flags).stdout)["energy_j"] == figure(0.59087)
    (path := tmp_path / "pool.csv").write_text(
        "RSRP;device;Battery (mAh);uplink_bits;min_cpu_ghz\n-80;pixel-3;3000;1e6;1\n"
        "-90;pixel-6;4000;2e6;0,5\n"
    )
    flags = ["--set", "reference_power_dbm=18", "--set", "battery_voltage_v=3.85", "--json"]
    assert json.loads(run(CLI, "allocate", path, *flags).stdout)["energy_j"] == figure(0.21016)


def test_a_stored_run_opens_compares_and_resumes(tmp_path):
    shutil.copytree(STORED, out := tmp_path / "run")
    before = load_run(STORED)
    assert (before.settings["format"], before.energy_j) == (2, figure(0.16227))
    assert [each.energy_j for _, each in before.allocations()] == [
        row["energy_j"] for row in before.rounds
    ]
    terms = ["--target-accuracy", 0.05, "--time-budget", 5, "--hold", 2]
    both = [out, DATA / "run-format-1"]
    printed = run(CLI, "compare", *both, *terms, "--json", "--out", tmp_path / "compare.png").stdout
    keys = ("energy_j", "time_s", "rounds", "equal_time_j")
    assert [each[key] for each in json.loads(printed) for key in keys] == figure(
        [0.1002, 0.032821, 2, 0.1002, 0.056849, 2, 2, 0.010468]
    )
    assert {"run", "contender", "seed", "design", "time_price_w"} <= json.loads(printed)[0].keys()
    run(CLI, "report", *both, *terms, "--out", tmp_path / "page.html")
    run(CLI, "plot", out, "--hold", 3)
    assert all((tmp_path / name).exists() for name in ("compare.png", "page.html"))
    run(*MNIST, "--resume", out, "--rounds", 5, "--hold", 3)
    resumed = load_run(out)
    assert (resumed.rounds[:3], resumed.clients[:3]) == (before.rounds, before.clients)
    assert column(resumed, "client") == [1, 2, 0, 3, 1]
    assert resumed.energy_j == pytest.approx(0.26581, rel=0.01)  # torch's last bits move the bytes


def test_the_mnist_command(tmp_path):
    np.save(matrix := tmp_path / "gains.npy", [[-90, -100, -110, -95], [-92, -101, -111, -99]])
    flags = ["--design", "async", "--rounds", 2, "--offline", "--engine", "local", "--hold", 2]
    flags += ["--dataset", "mnist", "--compression", 4, "--deadline", 1, "--model", "cnn"]
    flags += ["--client-table", matrix, "--matrix-rows", "rounds", "--matrix-scale", "gain_db"]
    flags += ["--sample-rows", 3, "--devices", "pixel-3,pixel-6", "--epochs", 1]
    run(*MNIST, *flags, "--method", OWN_ALLOCATOR, "--out", tmp_path / "run")
    assert load_run(tmp_path / "run").energy_j == pytest.approx(0.93672, rel=0.01)
    assert (tmp_path / "run" / "report.html").exists()


def test_the_comparison_command(tmp_path):
    command = [sys.executable, EXAMPLES / "compare_selection.py", "--out", tmp_path, "--offline"]
    flags = ["--policy", "age@2+auto", "--seeds", 1, "--rounds", 2, "--target-accuracy", 0.05]
    flags += ["--hold", 2, "--time-budget", 9, "--dataset", "mnist", "--method", "heuristic"]
    run(*command, *flags)
    assert load_run(tmp_path / "age@2_auto-seed0").energy_j == pytest.approx(0.10441, rel=0.01)
    assert rows_of(tmp_path / "comparison.csv")[0]["policy"] == "age@2+auto"
