"""Random sequences of rounds, with failures, dropouts, batteries, several schemes and resumes.

Each sequence runs three times over: with all schemes and a folder, from which it is resumed at
random; with the leading scheme alone and no break; and on the legacy API.
"""

import json
import shutil
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from flwr.app import ArrayRecord, ConfigRecord
from flwr.common import Code, FitRes, Status, ndarrays_to_parameters
from flwr.server import SimpleClientManager
from flwr.server.compat.grid_client_proxy import GridClientProxy
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from either_api import Server, column, table
from fl_mmimo import Scenario, load_run
from fl_mmimo.wiring import resuming
from fl_mmimo_flower.local_grid import FIRST_NODE_ID, LocalGrid
from oracle import recompute
from toy_flower import Toy, first_model

pytestmark = pytest.mark.filterwarnings("ignore::fl_mmimo.FlMmimoWarning")
POOL, PER_SAMPLE = 6, 1e6  # a client has a second for 2,000 passes over a sample
USED, UNSENT = {"trained", "late"}, {"dropped", "battery", "unavailable"}


def for_each_client(*values):
    return st.lists(st.sampled_from(values), min_size=POOL, max_size=POOL)


class Rounds(RuleBasedStateMachine):
    @initialize(
        samples=for_each_client(40, 300, 300, 600, 0),
        battery_j=for_each_client(50.0, 50.0, 0.5, 0.02, 1e-3),
        gain_db=for_each_client(-90, -105, -120, -130),
        declared=st.booleans(),
        on_infeasible=st.sampled_from(["drop", "extend"]),
        circuit_w=st.sampled_from([0, 0.1]),
        seed=st.integers(0, 99),
    )
    def start(self, samples, battery_j, gain_db, declared, on_infeasible, circuit_w, seed):
        self.folder, self.round = Path(tempfile.mkdtemp()), 0
        self.answered = set()
        samples[0] = 2500  # too many, even for one epoch
        self.samples, self.capacity_j, self.views = samples, battery_j, []
        cell = Scenario(cycles_per_sample=PER_SAMPLE, availability=0.85, dropout=0.15)
        self.options = {
            "scenario": cell.replace(ue_circuit_w=circuit_w, bs_circuit_w=circuit_w),
            "clients": table(self.folder, battery_j=battery_j, gain_db=gain_db),
            "samples": samples if declared else None,
            "selection": self.choose,
            "on_infeasible": on_infeasible,
            "seed": seed,
        }
        self.server = Server(order=self.order, aggregate=self.aggregate)
        self.toy = Toy(POOL, update=self.update, count=samples.__getitem__)
        self.grid = LocalGrid(self.toy.client_app(), POOL)
        self.main, self.alone = self.with_folder(), self.wrapped("message")
        self.legacy, self.manager = self.wrapped("legacy"), SimpleClientManager()
        for node in self.grid.get_node_ids():
            self.manager.register(GridClientProxy(node, self.grid, 1))

    def wrapped(self, api, **options):
        return self.server.wrapped(api, POOL, **self.options, **options)

    def with_folder(self):
        return self.wrapped("message", design="all", out=self.folder / "run", overwrite=True)

    def teardown(self):
        shutil.rmtree(getattr(self, "folder", "/nowhere"), ignore_errors=True)

    def choose(self, view):
        self.views.append(view)
        view.state["rounds"] = view.state.get("rounds", 0) + 1
        assert view.state["rounds"] <= view.round
        return [k for k in view.candidates if k in self.wanted] or view.candidates[:1]

    def order(self, client, model):
        return [model[0][: self.sizes[client]]], {"epochs": self.epochs[client]}

    def update(self, client, model, _):
        return 1 / 0 if client in self.failing else [model[0][: self.sizes[client] // 2]]

    def aggregate(self, _, arrived):
        return None if self.discards else first_model()

    def on_messages(self, strategy):
        arrays, config = ArrayRecord(first_model()), ConfigRecord()
        messages = strategy.configure_train(self.round, arrays, config, self.grid)
        strategy.aggregate_train(self.round, self.grid.send_and_receive(messages))

    def on_legacy(self):
        model, results = ndarrays_to_parameters(first_model()), []
        for proxy, order in self.legacy.configure_fit(self.round, model, self.manager):
            if (client := int(proxy.cid) - FIRST_NODE_ID) not in self.failing:
                update = ndarrays_to_parameters(self.update(client, first_model(), order))
                results.append(
                    (proxy, FitRes(Status(Code.OK, ""), update, self.samples[client], {}))
                )
        self.legacy.aggregate_fit(self.round, results, [])
        self.legacy.configure_evaluate(self.round, model, self.manager)

    # Ten idle rounds end a run, and so does a first one that the typical client can't finish.
    @precondition(
        lambda self: self.round < 9 and self.main.ledger.settings["status"][:5] != "every"
    )
    @rule(
        wanted=st.sets(st.integers(0, POOL - 1), min_size=2),
        epochs=for_each_client(1, 1, 2, 5),
        sizes=for_each_client(1000, 1000, 300),
        failing=st.sets(st.integers(0, POOL - 1), max_size=2),
        discards=st.sampled_from([False, False, False, True]),
    )
    def play(self, wanted, epochs, sizes, failing, discards):
        self.epochs = epochs if any(self.main.ledger.participation()) else [1] * POOL
        self.wanted, self.sizes, self.failing, self.discards = wanted, sizes, failing, discards
        self.round += 1
        self.views.clear(), self.toy.configs.clear(), self.server.arrived.clear()
        self.on_messages(self.main)
        self.answered |= {client for client, _ in self.toy.configs} - failing
        self.check_round(self.main.ledger)
        resuming.save(self.main._run, {})
        self.on_messages(self.alone)
        self.on_legacy()

    @precondition(lambda self: self.round)
    @rule()
    def resume(self):
        status, self.main = self.main.ledger.settings["status"], self.with_folder()
        resuming.restore(self.main._run)
        self.main.ledger.settings["status"] = status

    def check_round(self, ledger):
        rows = [r for r in ledger.clients if r["round"] == self.round and r["design"] == "sb"]
        rows = [row for row in rows if row["method"] == "newton"]
        sent, (arrived,) = {client for client, _ in self.toy.configs}, self.server.arrived or [[]]
        assert {row["client"] for row in rows if row["energy_j"] > 0} == sent
        assert {row["client"] for row in rows if row["outcome"] not in UNSENT} == sent
        used = [row["client"] for row in rows if row["outcome"] in USED]
        assert used == ([] if self.discards else arrived)
        for row in (row for row in rows if row["client"] in sent):
            client = row["client"]
            assert row["downlink_bits"] == 32 * self.sizes[client]
            if client not in self.failing and row["outcome"] != "exhausted":
                cycles = self.epochs[client] * self.samples[client] * PER_SAMPLE
                assert (row["cycles"], row["uplink_bits"]) == (cycles or 1, 16 * self.sizes[client])
                assert row["cycles_source"] == "declared"
            elif not self.options["samples"] and client not in self.answered:
                assert (row["samples_source"], row["cycles_source"]) == ("guess", "guess")
            if row["samples_source"] == "guess":
                assert row["outcome"] != "exhausted" or row["cycles"] <= 5 * PER_SAMPLE
        for view in self.views:
            self.check_view(view, ledger)

    def check_view(self, view, ledger):
        rounds, clients, outcomes, device_j = (
            np.array(column(ledger, key)) for key in ("round", "client", "outcome", "device_j")
        )
        for client in range(POOL):
            own = (clients == client) & (rounds < self.round)
            assert view.wait[client] == self.round - rounds[own].max(initial=0)
            assert view.times_trained[client] == np.isin(outcomes[own], list(USED)).sum()
            assert view.spent_j[client] == pytest.approx(device_j[own].sum())

    @invariant()
    def further_schemes_resumes_and_the_api_change_nothing(self):
        main, alone = self.main.ledger, self.alone.ledger
        assert main.rows_of() == alone.rounds == self.legacy.ledger.rounds
        lead = [row for row in main.clients if (row["design"], row["method"]) == ("sb", "newton")]
        assert lead == alone.clients == self.legacy.ledger.clients
        assert main.settings["notes"] == alone.settings["notes"]

    @invariant()
    def batteries_pay_the_devices_share_and_are_never_overdrawn(self):
        spent_j = Counter()
        for row in self.alone.ledger.clients:
            spent_j[row["client"]] += row["compute_j"] + row["uplink_j"] + row["ue_circuit_j"]
            left_j = self.capacity_j[row["client"]] - spent_j[row["client"]]
            # A download can't be cut short, and so may take a battery's last microjoules.
            assert left_j >= -1e-12 or (row["outcome"] == "exhausted" and row["cycles"] == 1)
            assert row["battery_j"] == pytest.approx(max(left_j, 0), abs=1e-12)
        alive = [row["alive"] for row in self.alone.ledger.rounds]
        assert alive == sorted(alive, reverse=True)

    @precondition(lambda self: self.round)
    @invariant()
    def the_folder_holds_the_ledger_and_the_allocations_behind_it(self):
        ledger = load_run(self.folder / "run")
        assert (ledger.rounds, ledger.clients) == (
            self.main.ledger.rounds,
            self.main.ledger.clients,
        )
        lines = (self.folder / "run" / "allocations.jsonl").read_text().splitlines()
        for row, record in zip(ledger.rounds[-6:], map(json.loads, lines[-6:]), strict=True):
            earlier = ledger.rows_of((row["design"], row["method"]))
            assert (row["cumulative_energy_j"], row["cumulative_time_s"]) == pytest.approx(
                (sum(each["energy_j"] for each in earlier), sum(e["latency_s"] for e in earlier))
            )
            assert row["device_j"] + row["base_station_j"] == pytest.approx(row["energy_j"])
            if record["problem"]:
                energy_j, latency_s, worst_use = recompute(record["problem"], record["allocation"])
                assert (row["energy_j"], row["latency_s"]) == pytest.approx((energy_j, latency_s))
                assert worst_use <= 1 + 1e-6
                late_s = max(latency_s - row["deadline_s"], 0)
                assert row["late_s"] == pytest.approx(late_s, abs=1e-6)
            else:
                assert row["energy_j"] == row["trained"] == row["failed"] == 0


TestRounds = Rounds.TestCase
TestRounds.settings = settings(max_examples=40, stateful_step_count=12)
