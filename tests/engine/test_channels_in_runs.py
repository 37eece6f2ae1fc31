"""Runs over the air, with lost packets, and on cell-free arrays."""

import numpy as np
import pytest
from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.server import strategy as legacy
from flwr.serverapp import ServerApp, strategy

from fl_mmimo import InputError, Run, Scenario, compare, read_clients, replay
from fl_mmimo_flower import EnergyAware, LegacyEnergyAware, compression_mod, simulate

VALUES, WEIGHTS = 40_000, (1, 2, 5)
START = np.random.default_rng(0).standard_normal(VALUES).astype("f4")
CHANGES = [
    0.1 * np.random.default_rng(k + 1).standard_normal(VALUES).astype("f4") for k in range(3)
]
MEAN = START + np.average(CHANGES, axis=0, weights=WEIGHTS)
SQUARES = sum((0.1 * weight / 8) ** 2 for weight in WEIGHTS)


def play(design="air", rounds=1, pool=3, **options):
    with Run(pool, design, **options) as run:
        for _ in range(rounds):
            model = {"w": START, "variance": np.ones(9, "f4"), "frozen": -START[:99], "count": 3}
            for turn in (this := run.round(model, cohort_size=3)):
                new = {"w": turn.model["w"] + CHANGES[turn.client % 3], "count": 4}
                new = turn.model | new | {"variance": 2 * turn.model["variance"]}
                turn.upload(new, samples=WEIGHTS[turn.client % 3], flops=1e8)
            following = this.next_model
            this.report(0.9)
    return run.ledger, following


@pytest.mark.parametrize("compression", [None, "auto"])
@pytest.mark.parametrize("error", [0.01, 1.0])
def test_training_gets_the_error_that_is_charged(error, compression):
    options = {"scenario": Scenario(air_error=error), "compression": compression}
    ledger, new = play(**options)
    assert np.mean((new["w"] - MEAN) ** 2) / SQUARES == pytest.approx(error, rel=0.03)
    assert ledger.rounds[0]["air_error"] == pytest.approx(error)
    assert ledger.rounds[0]["air_repetitions"] >= 1
    assert (new["count"], set(new["variance"])) == (4, {2})
    assert np.array_equal(new["frozen"], -START[:99])
    assert {row["uplink_bits"] for row in ledger.clients} == {64 + 9 * 32 + 64}
    assert np.array_equal(play(**options)[1]["w"], new["w"])
    assert not np.array_equal(play(seed=1, **options)[1]["w"], new["w"])


@pytest.mark.parametrize("kind", [strategy.FedAvg, strategy.FedProx, strategy.FedAvgM])
@pytest.mark.parametrize("compression", [None, "auto"])
def test_flower_gets_that_error_too(kind, compression):
    server, client, results = ServerApp(), ClientApp(mods=[compression_mod]), []
    wrapper = EnergyAware(kind(fraction_evaluate=0.0), "air", compression=compression)

    @client.train()
    def train(message, context):
        k = context.node_config["partition-id"]
        new = ArrayRecord([message.content["arrays"].to_numpy_ndarrays()[0] + CHANGES[k]])
        metrics = MetricRecord({"num-examples": WEIGHTS[k], "mmimo-flops": 1e8})
        return Message(RecordDict({"arrays": new, "metrics": metrics}), reply_to=message)

    server.main()(lambda grid, _: results.append(wrapper.start(grid, ArrayRecord([START]), 1)))
    simulate(server, client, 3, engine="local")
    error = np.mean((results[0].arrays.to_numpy_ndarrays()[0] - MEAN) ** 2) / SQUARES
    assert error == pytest.approx(0.1, rel=0.03)


def test_what_would_be_wrong_over_the_air_is_refused(tmp_path):
    play(out=tmp_path / "air")
    play("sb", out=tmp_path / "sb")

    def read_updates():
        for turn in (this := Run(1, "air").round(START, [0])):
            turn.upload(START, flops=1e8)
        return this.updates

    for attempt, said in (
        (read_updates, "this.updates would be wrong"),
        (lambda: EnergyAware(strategy.FedMedian(), "air"), "FedMedian would be wrong"),
        (lambda: LegacyEnergyAware(legacy.Krum(), "air"), "Krum would be wrong"),
        (lambda: Run(3, ["sb", "air"]), "beside digital designs"),
        (lambda: replay(tmp_path / "air", design="sb"), "Train again"),
        (lambda: replay(tmp_path / "sb", design="air"), "Train again"),
        (lambda: replay(tmp_path / "air", air_error=0.2), "Train again"),
    ):
        with pytest.raises(InputError, match=said):
            attempt()


@pytest.mark.notes("unseen-updates", "estimated-counts", "ignored-order", "idle-round")
@pytest.mark.parametrize("selection", ["energy-aware", "adaptive"])
def test_an_analog_run_takes_policies_a_step_losses_and_a_replay(tmp_path, selection):
    cell = Scenario.load("5g-phones", dropout=0.3, battery_j=50)
    options = {"scenario": cell, "selection": selection, "server_step": "momentum"}
    ledger, _ = play(rounds=4, pool=9, out=tmp_path, samples=[128] * 9, **options)
    assert replay(tmp_path).energy_j == pytest.approx(ledger.energy_j)
    assert replay(tmp_path, antennas=16).rounds[0]["air_error"] == pytest.approx(0.1, rel=0.01)
    assert compare([tmp_path], 0.9, hold=2).rows[0]["equal_time_j"] <= ledger.energy_j


@pytest.mark.notes("idle-round")
def test_dropout_by_client_and_by_sinr():
    def lost(dropout, **options):
        ledger, _ = play("fdma", rounds=3, scenario=Scenario(dropout=dropout), **options)
        return {row["client"] for row in ledger.clients if row["outcome"] == "dropout"}

    table = {"gain_db": [-90, -125, -95]}
    assert lost([0, 0, 1]) == {2}
    assert lost(lambda sinr: float(sinr < 100), clients=table, method="heuristic") == {1}
    with pytest.raises(InputError, match="newton doesn't see updates being lost"):
        lost(lambda sinr: 0.1)


@pytest.mark.parametrize("design", ["async", "fdma"])
def test_a_turn_shows_its_planned_link(design):
    with Run(1, design, clients={"gain_db": [-110], "ue_power_w": [0.05]}) as run:
        for turn in run.round(START, [0]):
            rate_bps = 20e6 * (1 - 1 / 200) * np.log2(1 + turn.uplink_sinr)
            assert (turn.gain_db, turn.uplink_bps) == pytest.approx((-110, rate_bps), rel=1e-5)
            turn.upload(START, flops=1e8)


SPREAD = Scenario.load("cell-free")


def test_a_stored_run_is_replayed_onto_more_access_points(tmp_path):
    one, _ = play("async", 3, 30, scenario=SPREAD.replace(access_points=1), out=tmp_path / "1")
    four, _ = play("async", 3, 30, scenario=SPREAD, out=tmp_path / "4")
    assert replay(one, access_points=4).energy_j == pytest.approx(four.energy_j)
    assert replay(four).energy_j == pytest.approx(four.energy_j)
    assert replay(four, access_points=1).energy_j == pytest.approx(one.energy_j)
    corners = [[x, y] for y in (-62.5, 62.5) for x in (-62.5, 62.5)]
    assert replay(one, access_points=corners).energy_j == pytest.approx(four.energy_j)
    compare([four], 0.9, hold=1).report(tmp_path / "page.html")
    assert '"x":[-62.5,62.5,-62.5,62.5]' in (tmp_path / "page.html").read_text("utf-8")


@pytest.mark.notes("odd-value")
@pytest.mark.parametrize("channel", ["paper", "umi"])
def test_moving_clients_and_a_policy_on_a_cell_free_array(tmp_path, channel):
    cell = SPREAD.replace(speed_m_s=5, channel=channel, battery_j=5)
    play("sync", 3, 12, scenario=cell, selection="energy-aware", out=tmp_path)
    problems = [found.problem for _, found in replay(tmp_path, tmp_path / "again").allocations()]
    assert [len(each.gain_db) for each in problems] == [4] * 3
    assert len({each.gain_db for each in problems}) == 3


@pytest.mark.parametrize("shared", [0, 0.5, 1])
def test_shadowing_is_shared_as_stated(tmp_path, shared):
    cell = {"access_points": [[0, 0], [0, 0]], "channel": lambda _: 100, "antennas": 400}
    cell |= {"ap_shadowing_correlation": shared, "coherence_samples": 999}
    with Run(200, "sync", scenario=Scenario(precoder="mr", **cell), out=tmp_path) as run:
        for turn in run.round(START[:9], range(200)):
            turn.upload(turn.model, flops=1e8)
    gain_db = np.array(next(run.ledger.allocations())[1].problem.gain_db)
    assert np.corrcoef(gain_db)[0, 1] == pytest.approx(shared, abs=0.15)
    assert gain_db.std() == pytest.approx(7, abs=0.8)


@pytest.mark.notes("assumed", "no-signal")
def test_a_matrix_of_the_users_own(tmp_path):
    gain_db = np.array([[-95, -112, -120], [-110, -98, -115], [-121, -109, -104], [-99, -99, -130]])
    np.save(tmp_path / "book.npy", gain_db + 92.0)
    np.savetxt(tmp_path / "traced.txt", gain_db.T)
    for at, table in enumerate(
        [
            read_clients(
                tmp_path / "book.npy",
                matrix_rows="access_points",
                matrix_scale="gain_over_noise_db",
            ),
            read_clients(tmp_path / "traced.txt", matrix_rows="clients_by_access_point"),
        ]
    ):
        ledger, _ = play("async", scenario=SPREAD, clients=table, out=tmp_path / str(at))
        assert np.allclose(next(ledger.allocations())[1].problem.gain_db, gain_db)
        assert replay(ledger).energy_j == pytest.approx(ledger.energy_j)
    with pytest.raises(InputError, match="Set access_points=4"):
        Run(3, "async", clients=table)
    with pytest.raises(InputError, match="Choose the design async"):
        Run(3, scenario=SPREAD)
