"""meter_mod without torch's part: what it leaves alone, and the other ways to know the work."""

import sys
import time

import flwr.server.strategy as legacy
import flwr.serverapp.strategy as message
import numpy as np
import pytest
from flwr.client import mod as legacy_mods
from flwr.clientapp import mod as message_mods
from flwr.common import ndarrays_to_parameters
from flwr.server import LegacyContext, ServerConfig
from flwr.server.workflow import DefaultWorkflow, SecAggPlusWorkflow
from flwr.serverapp import ServerApp

from either_api import Server, train
from fl_mmimo import InputError, Scenario, load_run
from fl_mmimo.report import run_plot
from fl_mmimo.report.tables import print_run
from fl_mmimo_flower import EnergyAware, LegacyEnergyAware, meter_mod, simulate
from ledgers import column, noted
from programs import run
from toy_clients import BITS, first_model
from toy_flower import Toy


def spin(seconds):
    end_s = time.process_time() + seconds
    while time.process_time() < end_s:
        pass


def footer(*ledgers):
    return (
        run_plot.draw_runs({str(at): [each] for at, each in enumerate(ledgers)})
        .texts[-1]
        .get_text()
    )


@pytest.mark.parametrize(("key", "cycles"), [("mmimo-flops", 1e6), ("mmimo_cycles", 4e6)])
@pytest.mark.parametrize("mods", [[], [meter_mod]])
def test_a_client_may_report_its_own_work(api, key, cycles, mods):
    ledger = train(api, toy=Toy(clients=2, mods=mods, metrics=lambda k: {key: 4e6 * (k + 1)}))
    assert column(ledger, "cycles") == [cycles, 2 * cycles]
    assert (column(ledger, "cycles_source"), ledger.settings["notes"]) == (["reported"] * 2, [])
    assert column(ledger, "uplink_bits") == [BITS] * 2
    with pytest.raises(InputError, match="isn't a number from 0 on"):
        train(api, toy=Toy(clients=2, metrics=lambda _: {key: -1}))


def test_local_clients_take_turns_so_that_each_has_its_own_cpu_time(api):
    running, crowds = set(), []

    def update(client, model, _):
        running.add(client)
        time.sleep(0.02)
        crowds.append(len(running))
        running.remove(client)
        return model

    train(api, toy=Toy(clients=4, update=update))
    assert crowds == [1] * 4


@pytest.mark.parametrize(
    ("mods", "remedy"), [([], "fl_mmimo_flower.meter_mod"), ([meter_mod], "metric 'mmimo-flops'")]
)
def test_unknown_work_stops_the_run_with_the_line_that_mends_it(api, mods, remedy, tmp_path):
    with pytest.raises(InputError, match=f"Client '0' in round 1 .*{remedy}"):
        train(api, toy=Toy(2, mods=mods, states_work=False), rounds=3, out=tmp_path)
    ledger = load_run(tmp_path)
    assert (ledger.rounds, ledger.settings["status_code"]) == ([], "failed")


@pytest.mark.notes("cpu-time")
def test_cpu_time_is_charged_on_request_and_labelled(api, capsys):
    toy = Toy(2, lambda _, model, __: spin(0.02) or model, mods=[meter_mod], states_work=False)
    print_run(ledger := train(api, toy=toy, cpu_time=True))
    assert min(column(ledger, "cycles")) >= 0.02 * 3e9
    assert column(ledger, "cycles_source") == ["cpu-time"] * 2
    assert noted(ledger, "differs between runs")
    assert "CPU time" in footer(ledger)
    assert "CPU time" in capsys.readouterr().out
    assert set(column(train(api, cpu_time=True), "cycles_source")) == {"reported"}


@pytest.mark.notes("cpu-time", "late")
def test_one_slow_turn_by_the_clock_drops_nobody_for_good(api):
    waits_s = iter([0.1])

    def update(client, model, _):
        spin(next(waits_s, 0) if client == 4 else 0)
        return model

    toy = Toy(clients=5, mods=[meter_mod], update=update, states_work=False)
    ledger = train(api, None, toy, 2, scenario=Scenario(deadline_s=0.12), cpu_time=True)
    assert column(ledger, "outcome")[4::5] == ["late", "trained"]


def test_a_silent_client_of_a_measured_run_is_a_guess_from_the_others(api):
    toy = Toy(clients=3, count=lambda k: [50, 50][k], metrics=lambda _: {"mmimo-cycles": 1e6})
    ledger = train(api, toy=toy)
    assert column(ledger, "cycles") == pytest.approx([1e6] * 3)
    assert (column(ledger, "cycles_source")[2], "Computing" in footer(ledger)) == ("guess", False)


def test_the_mod_imports_no_torch():
    program = """
import sys
from fl_mmimo_flower import meter_mod
from either_api import Toy, train
from ledgers import column
ledger = train("message", toy=Toy(2, mods=[meter_mod], states_work=False), cpu_time=True)
print(column(ledger, "cycles_source"), "torch" in sys.modules)
"""
    path = f"import sys; sys.path[:] = {sys.path!r}\n"
    assert run(sys.executable, "-c", path + program).stdout == "['cpu-time', 'cpu-time'] False\n"


@pytest.mark.notes("cpu-time")
@pytest.mark.parametrize("wrapped", [True, False])
@pytest.mark.parametrize("first", [True, False])
def test_a_private_message_strategy_is_undisturbed(wrapped, first):
    def result(mods, wrapped):
        seen = []
        inner = message.FedAvg(train_metrics_aggr_fn=lambda records, _: seen.extend(records))
        strategy = message.DifferentialPrivacyClientSideFixedClipping(inner, 0.1, 5.0, 2)
        strategy = EnergyAware(strategy, cpu_time=True) if wrapped else strategy
        inner.fraction_evaluate = 0.0
        arrays = Toy(clients=2, mods=mods, states_work=False).run(strategy, rounds=1).arrays
        return arrays, sorted(str(dict(each["metrics"])) for each in seen), seen, strategy

    clip = message_mods.fixedclipping_mod
    *metered, seen, strategy = result([meter_mod, clip] if first else [clip, meter_mod], wrapped)
    assert metered == list(result([clip], False)[:2])
    if wrapped:
        assert [sorted(each) for each in seen] == [["arrays", "metrics"]] * 2
        assert column(strategy.ledger, "cycles_source") == ["cpu-time"] * 2


@pytest.mark.notes("cpu-time", "no-metric", "summed-updates")
@pytest.mark.parametrize("wrapped", [True, False])
@pytest.mark.parametrize("place", [0, 1, 2])
@pytest.mark.notes("float64")
def test_secagg_with_clipping_is_undisturbed(wrapped, place):
    seen, models = [], []
    inner = legacy.FedAvg(
        initial_parameters=ndarrays_to_parameters(first_model()),
        evaluate_fn=lambda _, model, __: models.append(model[0]),
        fit_metrics_aggregation_fn=lambda pairs: seen.extend(each for _, each in pairs) or {},
        evaluate_metrics_aggregation_fn=lambda pairs: seen.extend(each for _, each in pairs) or {},
    )
    strategy = legacy.DifferentialPrivacyClientSideFixedClipping(inner, 0.0, 1e3, 4)
    if wrapped:
        strategy = LegacyEnergyAware(strategy, cpu_time=True, charge_evaluation=True)
    mods, server = [legacy_mods.secaggplus_mod, legacy_mods.fixedclipping_mod], ServerApp()
    mods.insert(place, meter_mod)

    @server.main()
    def main(grid, context):
        secure = SecAggPlusWorkflow(num_shares=3, reconstruction_threshold=2)
        DefaultWorkflow(secure)(grid, LegacyContext(context, ServerConfig(1), strategy))

    simulate(
        server,
        (toy := Toy(clients=4, mods=mods, states_work=False)).legacy_app(),
        4,
        engine="local",
    )
    assert [list(each) for each in seen] == [["train_loss"]] * 4 + [["score"]] * 4
    updates = [toy.fit(client, first_model(), {})[0] for client in range(4)]
    # SecAgg+ rounds at random, to steps of 4e-6 over the share of its largest weight.
    assert models[-1] == pytest.approx(np.average(updates, 0, [50, 60, 70, 80]), abs=1e-3)
    if wrapped:
        assert {row["cycles_source"] for row in strategy.ledger.clients} == {"cpu-time"}


def test_any_metric_can_be_the_quality_axis(api):
    def label(key):
        server = Server(central=lambda round_: {"auc": 0.5 + round_ / 10, "val_acc": 0.5})
        axes = run_plot.draw_runs({"": [train(api, server, rounds=2, accuracy_key=key)]}).axes[0]
        return axes.get_ylabel(), list(axes.lines[0].get_ydata())

    assert label("auc") == ("auc", [0.6, 0.7])
    assert label("val_acc") == ("Accuracy (%)", [50, 50])
    ledger = train(api, Server(evaluate=1.0), accuracy_key="loss")
    assert ledger.rounds[0]["accuracy"] == 1.5
