import json
import os
import re
import resource
import signal
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

from fl_mmimo import InputError, Scenario, load_run
from fl_mmimo_mnist import network
from fl_mmimo_mnist.experiment import Experiment
from fl_mmimo_mnist.job import Job, Training
from oracle import recompute
from programs import BIN, EXAMPLES, MNIST, job_of, run, session_members, started, wait_until

ROUNDS = 6
JOB = ["--offline", "--clients", 12, "--clients-per-round", 4, "--rounds", ROUNDS, "--seed", 3]
JOB += ["--selection", "lyapunov", "--partition", "dirichlet:1", "--set", "battery_j=5"]
LOCAL = ["--engine", "local"]


def logs(out):
    return [
        (out / name).read_bytes() for name in ("rounds.csv", "clients.csv", "allocations.jsonl")
    ]


@pytest.fixture(scope="module")
def on_ray(tmp_path_factory):
    out = tmp_path_factory.mktemp("ray")
    return out, run(*MNIST, *JOB, "--out", out)


def test_the_ledger_can_be_recomputed_from_the_allocations(on_ray):
    out, done = on_ray
    ledger, total_j = load_run(out), {}
    records = [json.loads(line) for line in (out / "allocations.jsonl").read_text().splitlines()]
    assert len(records) == 6 * ROUNDS
    for row, record in zip(ledger.rounds, records, strict=True):
        energy_j, latency_s, worst_use = recompute(record["problem"], record["allocation"])
        scheme = row["design"], row["method"]
        total_j[scheme] = total_j.get(scheme, 0) + energy_j
        assert (row["cumulative_energy_j"], row["latency_s"]) == pytest.approx(
            (total_j[scheme], latency_s)
        )
        assert row["downlink_j"] + row["compute_j"] + row["uplink_j"] == pytest.approx(energy_j)
        assert worst_use <= 1 + 1e-6
        assert record["problem"]["downlink_bits"] == 32 * 199_210
    assert ledger.rounds[-1]["accuracy"] > 0.7
    assert "mlxtend" in ledger.settings["data"]
    assert "mlxtend" in done.stdout
    assert "INFO" not in done.stderr


def test_the_summary_names_its_energy_model_and_gives_the_replay_on_5g_phones(on_ray, tmp_path):
    out, done = on_ray
    assert "Energy model: transmitted data and CPUs only" in done.stdout
    run(BIN / "fl-mmimo", "replay", out, "--scenario", "5g-phones", "--out", tmp_path)
    said_j = float(re.search(r"on 5g-phones takes (\S+) J", done.stdout)[1])
    assert said_j == pytest.approx(load_run(tmp_path).energy_j, rel=1e-3)


@pytest.mark.parametrize(("model", "activations"), [("mlp", 410), ("cnn", 4608 + 1024 + 74)])
def test_the_example_gives_a_5g_phone_all_three_counts(model, activations, tmp_path):
    flags = ["--offline", "--clients", 40, "--rounds", 1, "--design", "sb", "--model", model]
    done = run(*MNIST, *flags, *LOCAL, "--scenario", "5g-phones", "--out", tmp_path)
    row, parameters = load_run(tmp_path).clients[0], load_run(tmp_path).settings["model_bits"] / 32
    assert (row["samples"], row["counts_source"]) == (100, "reported")
    assert (row["activations"], row["parameter_updates"]) == (200 * activations, 8 * parameters)
    assert "estimated" not in done.stdout + done.stderr


def test_a_local_run_is_identical(on_ray, tmp_path):
    run(BIN / "fl-mmimo-mnist", *JOB, *LOCAL, "--out", tmp_path)
    assert logs(tmp_path) == logs(on_ray[0])
    assert "already holds a run" in run(*MNIST, *JOB, "--out", tmp_path, fails=True).stderr


# `ray start` adds workers only in a mode that leaves loopback, so Ray's test cluster does it.
CLUSTER = """
import signal
from ray.cluster_utils import Cluster
signal.alarm(300)
cluster = Cluster(initialize_head=True, head_node_args={"num_cpus": 0, "include_dashboard": False})
cluster.add_node(num_cpus=2)
print(cluster.address, flush=True)
signal.pause()
"""


def test_a_run_on_a_cluster_is_identical(on_ray, tmp_path):
    with tempfile.TemporaryDirectory() as home:  # short enough for the path of a socket
        Path(home, "ray_bootstrap_config.yaml").write_text("{}")
        env = os.environ | {"HOME": home, "RAY_TMPDIR": home}
        with started(sys.executable, "-c", CLUSTER, env=env, stdout=subprocess.PIPE) as cluster:
            address = cluster.stdout.readline().strip()
            assert address.startswith("127.0.0.1:")
            run(*MNIST, *JOB, "--ray-address", address, "--out", tmp_path)
            study = [sys.executable, EXAMPLES / "compare_selection.py", "--offline", "--seeds", 1]
            study += ["--policy", "random@2", "--rounds", 2, "--design", "async", "--out"]
            run(*study, tmp_path / "there", "--ray-address", address)
    assert logs(tmp_path) == logs(on_ray[0])
    run(*study, tmp_path / "here")
    assert logs(tmp_path / "there" / "random@2-seed0") == logs(tmp_path / "here" / "random@2-seed0")


def test_ctrl_c_leaves_no_process_and_the_run_resumes(on_ray, tmp_path):
    with started(
        *MNIST, *JOB, "--rounds", 500, "--out", tmp_path, stderr=subprocess.PIPE
    ) as process:
        wait_until((tmp_path / "checkpoint.npz").exists)
        os.killpg(process.pid, signal.SIGINT)
        _, err = process.communicate(timeout=60)
        wait_until(lambda: not session_members(process.pid), 20)
    assert process.returncode == 130
    assert "Traceback" not in err
    assert "--resume" in err
    assert load_run(tmp_path).settings["status"] == "interrupted"
    assert (tmp_path / "accuracy_vs_energy.png").exists()
    run(*MNIST, "--resume", tmp_path, "--rounds", ROUNDS, *LOCAL)
    assert logs(tmp_path) == logs(on_ray[0])


def test_after_kill_9_the_run_resumes_but_not_with_other_settings(on_ray, tmp_path):
    with started(*MNIST, *JOB, *LOCAL, "--out", tmp_path):
        wait_until((tmp_path / "checkpoint.npz").exists)
    assert 1 <= len(load_run(tmp_path).rows_of()) < ROUNDS
    with (tmp_path / "rounds.csv").open("a") as log:
        log.write("7,sb,newt")
    before = logs(tmp_path)
    refusal = run(*MNIST, "--resume", tmp_path, "--lr", 0.1, "--antennas", 64, fails=True).stderr
    assert "learning_rate was 0.05" in refusal
    assert "antennas was 75" in refusal
    assert logs(tmp_path) == before
    run(*MNIST, "--resume", tmp_path)
    assert logs(tmp_path) == logs(on_ray[0])


@pytest.mark.notes("small-pool")
def test_a_run_without_a_deadline_resumes_exactly_while_its_clients_move(tmp_path):
    def go(**given):
        Experiment(job_of(**given)).run()

    job = {"offline": True, "engine": "local", "clients": 3, "design": "async", "epochs": 6}
    job["changes"] = ["speed_m_s=1", "channel=umi"]
    go(**job, rounds=3, out=tmp_path / "whole")
    go(**job, rounds=1, out=tmp_path / "cut", deadline="auto")
    go(resume=tmp_path / "cut", rounds=2)
    go(resume=tmp_path / "cut", rounds=3, deadline="auto")
    assert logs(tmp_path / "cut") == logs(tmp_path / "whole")
    assert min(row["latency_s"] for row in load_run(tmp_path / "cut").rounds) > 1.2  # computing


@pytest.mark.notes("small-pool")
def test_joint_is_identical_on_ray_and_through_a_resume(tmp_path):
    job = {"offline": True, "clients": 5, "design": "async", "selection": "joint", "rounds": 12}
    run(*MNIST, *(f"--{k}" if v is True else f"--{k}={v}" for k, v in job.items()), cwd=tmp_path)
    (whole,) = (tmp_path / "runs").iterdir()
    cut = tmp_path / "cut"
    Experiment(job_of(**job | {"rounds": 7, "engine": "local", "out": cut})).run()
    Experiment(job_of(**{"resume": cut, "rounds": 12})).run()
    assert logs(cut) == logs(whole)
    ledger = load_run(cut)
    assert ledger.rounds[-1]["accuracy"] > 0.7
    assert all(row["uplink_bits"] < 3 * 199_210 for row in ledger.clients)
    assert all(row["samples"] < 800 for row in ledger.clients)  # which each client has


def test_both_momenta_change_the_training_and_last_through_a_resume(tmp_path):
    job = {"offline": True, "clients": 10, "clients_per_round": 2, "design": "async"}
    job |= {"engine": "local", "partition": "shards:5", "rounds": 3, "epochs": 1}

    def scores(name, **flags):
        experiment = Experiment(job_of(**job | {"out": tmp_path / name} | flags))
        experiment.run()
        return [row["accuracy"] for row in experiment.ledger.rounds]

    plain, server = scores("plain"), scores("server", server_momentum=0.5)
    assert server[0] == pytest.approx(plain[0], abs=2e-3)  # it has nothing to remember yet
    assert server[1] != pytest.approx(plain[1], rel=1e-2)
    scores("parts", server_momentum=0.5, rounds=2)
    assert scores("parts", resume=tmp_path / "parts") == server
    settings = json.loads((tmp_path / "plain" / "run.json").read_text())
    del settings["training"]["momentum"]  # as the second release wrote it
    (tmp_path / "plain" / "run.json").write_text(json.dumps(settings))
    with pytest.raises(InputError, match=r"momentum was 0 and is now 0\.9"):
        scores("plain", resume=tmp_path / "plain", momentum=0.9)


def test_sparse_tests_skip_only_far_from_the_target_and_find_the_same_round(tmp_path):
    def accuracies(name, rounds=99, **changes):
        training, cell = Training(clients=60, learning_rate=0.03), Scenario(clients_per_round=1)
        job = Job(out=tmp_path / name, data_dir=None, training=training, scenario=cell, **changes)
        job = replace(job, design="async", engine="local", target_accuracy=0.84, hold=5)
        Experiment(replace(job, rounds=rounds)).run()
        return [row["accuracy"] for row in load_run(job.out).rounds]

    every = accuracies("every")
    accuracies("sparse", rounds=5, sparse_tests=True)
    sparse = accuracies("sparse", sparse_tests=True, resume=True)
    assert len(sparse) == len(every) < 99
    assert all(own in (None, other) for own, other in zip(sparse, every, strict=True))
    near = next(at for at, each in enumerate(sparse) if each and each >= 1 - 1.2 * 0.16)
    assert None in sparse[:near]
    assert None not in sparse[near:]


def test_the_clients_momentum_is_that_of_torchs_optimiser():
    ours, theirs = network.build("mlp", 0), network.build("mlp", 0)
    images, labels = torch.linspace(-1, 1, 4 * 784).reshape(4, 1, 28, 28), torch.arange(4)
    network.train(ours, images, labels, 3, Training(momentum=0.9), np.random.default_rng(0))
    optimiser = torch.optim.SGD(theirs.parameters(), lr=0.05, momentum=0.9)
    for _ in range(3):
        optimiser.zero_grad()
        torch.nn.functional.cross_entropy(theirs(images), labels).backward()
        optimiser.step()
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict())


def test_the_client_goes_through_its_data_in_turn_with_its_labels_mixed(tmp_path, monkeypatch):
    seen, real = [], network.train
    monkeypatch.setattr(network, "train", lambda *args: seen.append(args[1:4]) or real(*args))
    (tmp_path / "mine.py").write_text(
        "from fl_mmimo import Order\n"
        "pick = lambda view: [Order(1, samples=int(view.samples[1]) // 2 + 10)]\n"
    )
    job = {"offline": True, "clients": 10, "design": "async", "engine": "local", "rounds": 2}
    job |= {"selection": f"{tmp_path / 'mine.py'}:pick", "partition": "dirichlet:1"}
    Experiment(job_of(**job | {"out": tmp_path / "run"})).run()
    assert [epochs for *_, epochs in seen] == [1, 1]
    images = [each.numpy().tobytes() for turn, _, _ in seen for each in turn]
    own = len(set(images))
    assert len(images) - own in (19, 20)
    assert images[own:] == images[: len(images) - own]
    first, second = (labels.bincount(minlength=10) / len(labels) for _, labels, _ in seen)
    assert (first - second).abs().sum() < 0.4


def test_a_full_disk_is_explained_and_the_folder_opens(tmp_path):
    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (120_000, 120_000))

    small = ["--offline", "--model", "cnn", "--epochs", 1, *LOCAL, "--out", tmp_path]
    assert "Free some space" in run(*MNIST, *small, preexec_fn=small_disk, fails=True).stderr
    ledger = load_run(tmp_path)
    assert len(list(ledger.allocations())) == len(ledger.rounds) >= 6


@pytest.mark.parametrize(
    ("scenario", "flags"),
    [
        (
            "paper",
            [
                "--design",
                "async",
                "--method",
                "sca",
                "--client-table",
                EXAMPLES / "clients.csv",
                "--deadline",
                9,
            ],
        ),
        (
            "urban-macro",
            ["--design", "sb", "--selection", f"{EXAMPLES / 'my_policy.py'}:patient_and_cheap"],
        ),
        ("moving-micro", ["--design", "sync", "--model", "cnn"]),
    ],
)
def test_the_shipped_scenarios_run(tmp_path, scenario, flags):
    run(
        *MNIST,
        "--offline",
        *LOCAL,
        "--rounds",
        2,
        "--epochs",
        1,
        "--scenario",
        scenario,
        *flags,
        "--out",
        tmp_path,
    )
    rounds = load_run(tmp_path).rounds
    assert [(row["design"], row["trained"] > 0) for row in rounds] == [(flags[1], True)] * 2
    assert (rounds[0]["bs_circuit_j"] > 0) == (scenario == "urban-macro")
    assert rounds[0]["device_j"] + rounds[0]["base_station_j"] == pytest.approx(
        rounds[0]["energy_j"]
    )


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        (["--partition", "dirichlet"], "dirichlet:A"),
        (["--antennas", 8], "zero-forcing"),
        (["--sparse-tests"], "needs a --target-accuracy"),
        (["--ray-address", "127.0.0.1:x"], "No Ray cluster"),
    ],
)
def test_a_mistake_leaves_no_folder(tmp_path, flags, said):
    assert said in run(*MNIST, "--offline", *flags, "--out", tmp_path / "run", fails=True).stderr
    assert not (tmp_path / "run").exists()
