"""Each client is charged its own work, and the ledger says how that is known."""

import numpy as np
import pytest

from fl_mmimo import Scenario
from ledgers import column, noted, table
from toy_clients import SIZE, Clients
from toy_loop import Loop, train

pytestmark = pytest.mark.filterwarnings("ignore::fl_mmimo.FlMmimoWarning")
SAMPLES = np.array([50, 60, 70, 80])
PER_SAMPLE = 1.5 * SIZE


@pytest.mark.parametrize("how", ["samples", "table", "scenario"])
def test_declared_samples_win_over_a_count_of_batches(how, tmp_path):
    options = {
        "samples": {"samples": [600] * 4},
        "table": {"clients": table(tmp_path, samples=[600] * 4)},
        "scenario": {"scenario": Scenario(samples=600)},
    }[how]
    ledger = train(toy=Clients(4, count=lambda _: 19), rounds=2, **options)
    assert column(ledger, "cycles") == [600 * PER_SAMPLE] * 8
    assert set(column(ledger, "samples_source")) == {"declared"}
    assert len(noted(ledger, "Client '0' in round 1 reported 19, not 600")) == 1
    assert not noted(train(toy=Clients(4, count=lambda _: 300), **options), "declared")


def test_the_sources_of_the_samples():
    toy = Clients(4, update=lambda client, model, _: 1 / 0 if client == 3 else model)
    ledger = train(toy=toy, scenario=Scenario(devices="paper", local_epochs=1))
    assert column(ledger, "samples") == [50, 60, 70, 60]
    assert column(ledger, "samples_source") == ["reported"] * 3 + ["guess"]
    assert column(ledger, "cycles") == [20 * each for each in (50, 60, 70, 60)]
    assert column(ledger, "cycles_source") == ["declared"] * 3 + ["guess"]
    assert set(column(train(), "cycles_source")) == {"guess"}


def test_a_tables_cycles_per_sample_win_over_the_scenarios(tmp_path):
    clients = table(tmp_path, cycles_per_sample=[1e3, "", 3e3, 4e3])
    ledger = train(clients=clients, scenario=Scenario(cycles_per_sample=7))
    assert column(ledger, "cycles") == (SAMPLES * [1e3, 7, 3e3, 4e3]).tolist()
    assert noted(ledger, "empty cells take the scenario's value")


def test_a_client_that_counts_batches_does_so_in_evaluation_too():
    toy = Clients(4, count=lambda client: 20 if client < 3 else 400, tested=lambda _: 5)
    ledger = train(Loop(evaluates=True), toy, samples=[640] * 4, charge_evaluation=True)
    assert column(ledger, "samples", phase="evaluate") == [160, 160, 160, 5]


def test_a_probe_is_charged_the_declared_samples_or_else_its_own():
    def asking(view):
        view.ask_losses([0, 1])
        return [0]

    for samples, wanted in (([600] * 4, 600), (None, 10)):
        ledger = train(selection=asking, samples=samples)
        cycles = column(ledger, "cycles", phase="probe")
        assert cycles == pytest.approx([wanted * PER_SAMPLE / 3] * 2)
        assert column(ledger, "outcome", phase="probe") == ["answered"] * 2
