"""A run's arguments: what is refused, what is tidied, and what run.json says of them."""

import json

import numpy as np
import pytest

from fl_mmimo import InputError, Run, Scenario
from ledgers import noted, table
from toy_clients import first_model


@pytest.mark.parametrize(
    ("wrong", "said"),
    [
        ({"seed": -1}, "^seed must"),
        ({"hold": 0}, "^hold must"),
        ({"samples": [5, -1]}, "^samples"),
        ({"energy_budget_j": 0}, "^energy_budget_j must"),
        ({"target_accuracy": -1}, "^target_accuracy must"),
        ({"on_infeasible": "dorp"}, "Unknown on_infeasible 'dorp'.* drop, extend, raise"),
        ({"scenario": {"antennas": 8}}, "^scenario must be a Scenario, a TOML file or a shipped"),
        ({"clients": [0, 1]}, r"not \[0, 1\]\. A round's cohort goes to run\.round\(\.\.\.\)\.$"),
    ],
)
def test_a_bad_argument_is_named(wrong, said):
    with pytest.raises(InputError, match=said):
        Run(2, **wrong)


@pytest.mark.notes("nothing-to-compress", "updates-unread")
def test_run_json_has_the_arguments_as_plain_values_while_the_run_goes_on(tmp_path):
    numbers = {"seed": np.int64(3), "hold": np.int64(2), "compression": np.float32(4)}
    clients = table(tmp_path, gain_db=[-90, -100])
    options = {"exact": [0], "samples": np.array([0, 5]), "clients": clients, "meter": False}
    with Run(2, "async", out=tmp_path / "run", **numbers, **options) as run:
        for turn in run.round(first_model(), [1]):
            turn.upload(turn.model, flops=1e6)
        assert run.rounds == 1
        stored = json.loads((tmp_path / "run" / "run.json").read_text())
    wanted = numbers | {
        "exact": [0],
        "status": "unfinished",
        "status_code": "unfinished",
        "cpu_time": False,
    }
    wanted |= {"model_bits": 32_000, "num_clients": 2, "data": None, "cohorts_drawn_by": None}
    assert {key: stored.get(key) for key in wanted} == wanted
    assert stored["source_digests"] == {"selection": None, "method": None}
    assert "clients.csv" in str(stored["client_table"])
    assert stored["versions"]["numpy"] == np.__version__


@pytest.mark.notes("no-effect")
def test_what_a_run_cant_use_gets_a_note(tmp_path):
    sizes = table(tmp_path, downlink_bits=[1e6], uplink_bits=[1e6])
    ledger = Run(1, clients=sizes, scenario=Scenario(downlink_bits=1e6)).ledger
    assert noted(ledger, "ignored") == [
        "A training run measures its model, so the scenario's downlink_bits is ignored. Only 0 has "
        "an effect: it leaves downloads out.",
        "A training run measures what is sent, so the table's downlink_bits is ignored.",
        "A training run measures what is sent, so the table's uplink_bits is ignored.",
    ]
    assert Run(1, scenario=Scenario(reference_power_dbm=15)).ledger.settings["notes"] == [
        "reference_power_dbm has no effect without a client table of RSRP."
    ]


def test_the_seed_places_the_clients_and_loss_key_names_their_loss():
    def policy(view):
        seen.append((view.gain_db[0], view.loss[0]))
        return [0]

    seen = []
    for seed in (0, 0, 1):
        with Run(2, "async", seed=seed, selection=policy, loss_key="own", meter=False) as run:
            for _ in range(2):
                for turn in run.round(first_model(), cohort_size=1):
                    turn.upload(turn.model, 10, flops=1e6, metrics={"own": 0.5, "loss": 9})
    gains, losses = zip(*seen[1::2], strict=True)
    assert gains[0] == gains[1] != gains[2]
    assert losses == (0.5,) * 3
