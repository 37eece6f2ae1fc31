"""Each client is charged its own work, and the ledger says how that is known."""

import numpy as np
import pytest

from fl_mmimo import Scenario
from ledgers import column, noted, table
from toy_clients import SIZE, Clients
from toy_loop import train

SAMPLES = np.array([50, 60, 70, 80])
PER_SAMPLE = 1.5 * SIZE


@pytest.mark.parametrize("how", ["samples", "table", "scenario"])
def test_declared_samples_win_over_a_count_of_batches(how, tmp_path):
    cell = Scenario(cycles_per_sample=PER_SAMPLE, local_epochs=1)
    options = {
        "samples": {"samples": [600] * 4},
        "table": {"clients": table(tmp_path, samples=[600] * 4)},
        "scenario": {"scenario": cell.replace(samples=600)},
    }[how]
    toy = Clients(4, count=lambda _: 19, states_work=False)
    ledger = train(toy=toy, rounds=2, **{"scenario": cell} | options)
    assert column(ledger, "cycles") == [600 * PER_SAMPLE] * 8
    assert set(column(ledger, "samples_source")) == {"declared"}


def test_the_sources_of_the_samples():
    toy = Clients(4, update=lambda client, model, _: 1 / 0 if client == 3 else model)
    ledger = train(toy=toy, scenario=Scenario(devices="paper", local_epochs=1))
    assert column(ledger, "samples") == [50, 60, 70, 60]
    assert column(ledger, "samples_source") == ["reported"] * 3 + ["guess"]
    assert column(ledger, "cycles") == [20 * each for each in (50, 60, 70, 60)]
    assert column(ledger, "cycles_source") == ["declared"] * 3 + ["guess"]
    assert set(column(train(), "cycles_source")) == {"reported"}


@pytest.mark.notes("assumed")
def test_a_tables_cycles_per_sample_win_over_the_scenarios(tmp_path):
    clients = table(tmp_path, cycles_per_sample=[1e3, "", 3e3, 4e3])
    ledger = train(clients=clients, scenario=Scenario(cycles_per_sample=7, local_epochs=1))
    assert column(ledger, "cycles") == (SAMPLES * [1e3, 7, 3e3, 4e3]).tolist()
    assert noted(ledger, "empty cells take the scenario's value")


@pytest.mark.parametrize(("tested", "wanted"), [(None, 600), (10, 10)])
def test_a_probe_is_charged_the_samples_that_it_states_or_else_those_declared(tested, wanted):
    def asking(view):
        view.ask_losses([0, 1])
        return [0]

    cell = Scenario(cycles_per_sample=PER_SAMPLE, local_epochs=1, samples=600)
    ledger = train(toy=Clients(4, tested=lambda _: tested), selection=asking, scenario=cell)
    cycles = column(ledger, "cycles", phase="probe")
    assert cycles == pytest.approx([wanted * PER_SAMPLE / 3] * 2)
    assert column(ledger, "outcome", phase="probe") == ["answered"] * 2
