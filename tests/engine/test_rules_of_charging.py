"""Random sequences of rounds, with orders, coding, failures, batteries, modems and resumes.

Each sequence runs twice over: with all schemes and a folder, from which it is resumed at random,
and with the leading scheme alone and no break.
"""

import json
import shutil
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from fl_mmimo import Order, Run, Scenario, load_run
from ledgers import column, table
from oracle import recompute
from rounds import NR_LINK

POOL, PER_SAMPLE = 6, 1e6  # a client has a second for 2,000 passes over a sample
MODEL = np.random.default_rng(0).normal(size=(2, 500)).astype("f4")
MODEM = {"modem_listen_w": 0.01, "modem_listen_s": 0.1, "modem_tail_w": 0.002, "modem_tail_s": 2}
MODEM |= {"modem_wake_j": 0.004, "modem_tail_delay_s": 0.2, "modem_wake_delay_s": 0.8}
USED, UNSENT = {"trained", "late"}, {"dropped", "battery", "unavailable"}


def for_each_client(*values):
    return st.lists(st.sampled_from(values), min_size=POOL, max_size=POOL)


class Rounds(RuleBasedStateMachine):
    @initialize(
        samples=for_each_client(40, 300, 300, 600, 0),
        battery_j=for_each_client(50.0, 50.0, 0.5, 0.02, 1e-3),
        gain_db=for_each_client(-90, -105, -120, -130),
        obeys=for_each_client(True, True, False),
        declared=st.booleans(),
        on_infeasible=st.sampled_from(["drop", "extend"]),
        circuit_w=st.sampled_from([0, 0.1]),
        deadline_s=st.sampled_from([1, 1, "auto"]),
        time_price_w=st.sampled_from([0, 1]),
        compression=st.sampled_from([None, "auto"]),
        real=st.sampled_from([{}, MODEM | NR_LINK]),
        seed=st.integers(0, 99),
    )
    def start(self, samples, battery_j, gain_db, obeys, declared, circuit_w, time_price_w, **more):
        self.folder, self.answered = Path(tempfile.mkdtemp()), set()
        samples[0] = 2500  # too many, even for one epoch
        self.samples, self.capacity_j, self.obeys, self.views = samples, battery_j, obeys, []
        cell = Scenario(
            deadline_s=more.pop("deadline_s"),
            cycles_per_sample=PER_SAMPLE,
            local_epochs=1,
            time_price_w=time_price_w,
        )
        cell = cell.replace(ue_circuit_w=circuit_w, bs_circuit_w=circuit_w, **more.pop("real"))
        self.options = more | {
            "scenario": cell.replace(availability=0.85, dropout=0.15),
            "clients": table(self.folder, battery_j=battery_j, gain_db=gain_db),
            "samples": samples if declared else None,
            "selection": self.choose,
            "meter": False,
        }
        self.alone = Run(POOL, **self.options)
        self.take_up()

    def take_up(self):
        self.main = Run(POOL, "all", out=self.folder / "run", resume=True, **self.options)
        self.main.restore(MODEL)

    def teardown(self):
        shutil.rmtree(getattr(self, "folder", "/nowhere"), ignore_errors=True)

    def choose(self, view):
        self.views.append(view)
        view.state["rounds"] = view.state.get("rounds", 0) + 1
        assert view.state["rounds"] <= view.round
        cohort = [k for k in view.candidates if k in self.wanted] or view.candidates[:1]
        bits = self.bits if self.options["compression"] else [None] * POOL
        return [Order(k, samples=self.ordered[k], uplink_bits_per_value=bits[k]) for k in cohort]

    def trained(self, client):
        """The samples that a client really goes through in this round."""
        held = self.samples[client]
        return (self.obeys[client] and held and self.ordered[client]) or held

    def take_turns(self, run):
        for turn in (this := run.round(MODEL, cohort_size=POOL)):
            client = turn.client
            assert turn.samples == self.ordered[client]
            if client not in self.failing:
                count, update = self.trained(client), 2 * turn.model[: self.rows[client]]
                turn.upload(update, count, trained_samples=count, held_samples=self.samples[client])
        return this

    # Ten idle rounds end a run.
    @precondition(lambda self: self.alone.rounds < 9 and not self.alone.stopped)
    @rule(
        wanted=st.sets(st.integers(0, POOL - 1), min_size=2),
        ordered=for_each_client(None, None, 32, 900),
        bits=for_each_client(None, 1, 8),
        rows=for_each_client(2, 2, 1),
        failing=st.sets(st.integers(0, POOL - 1), max_size=2),
    )
    def play(self, **choices):
        vars(self).update(choices, views=[])
        this = self.take_turns(self.main)
        self.answered |= set(this.clients) - self.failing
        self.check_round(this, self.main.ledger)
        self.main.save(MODEL)
        assert len(self.take_turns(self.alone).updates) == len(this.updates)

    @precondition(lambda self: self.alone.rounds)
    @rule()
    def resume(self):
        self.take_up()

    def check_round(self, this, ledger):
        rows = [r for r in ledger.clients if r["round"] == this.number and r["design"] == "sb"]
        rows, sent = [row for row in rows if row["method"] == "newton"], set(this.clients)
        assert {row["client"] for row in rows if row["energy_j"] > 0} == sent
        assert {row["client"] for row in rows if row["outcome"] not in UNSENT} == sent
        used = [row["client"] for row in rows if row["outcome"] in USED]
        assert used == [update.client for update in this.updates]
        for row in (row for row in rows if row["client"] in sent):
            self.check_turn(row, row["client"], coded=bool(self.options["compression"]))
        for view in self.views:
            self.check_view(view, ledger)

    def check_turn(self, row, client, coded):
        assert row["downlink_bits"] < 8_000 if coded else row["downlink_bits"] == 32_000
        if client not in self.failing and row["outcome"] != "exhausted":
            training_cycles = row["cycles"] - row["coding_cycles"]
            assert training_cycles == pytest.approx(self.trained(client) * PER_SAMPLE, abs=1)
            assert (row["cycles_source"], row["coding_cycles"] > 0) == ("declared", coded)
            assert coded or row["uplink_bits"] == 16_000 * self.rows[client]
        elif not self.options["samples"] and client not in self.answered:
            assert (row["samples_source"] in ("guess", "ordered"), row["cycles_source"]) == (
                True,
                "guess",
            )

    def check_view(self, view, ledger):
        rounds, clients, outcomes, device_j = (
            np.array(column(ledger, key)) for key in ("round", "client", "outcome", "device_j")
        )
        for client in range(POOL):
            own = (clients == client) & (rounds < view.round)
            assert view.wait[client] == view.round - rounds[own].max(initial=0)
            assert view.times_trained[client] == np.isin(outcomes[own], list(USED)).sum()
            assert view.spent_j[client] == pytest.approx(device_j[own].sum())

    @invariant()
    def further_schemes_and_resumes_change_nothing(self):
        main, alone = self.main.ledger, self.alone.ledger
        assert main.rows_of() == alone.rounds
        lead = [row for row in main.clients if (row["design"], row["method"]) == ("sb", "newton")]
        assert (lead, main.settings["notes"]) == (alone.clients, alone.settings["notes"])

    @invariant()
    def batteries_pay_the_devices_share_and_are_never_overdrawn(self):
        spent_j = Counter()
        for row in self.alone.ledger.clients:
            spent_j[row["client"]] += row["compute_j"] + row["uplink_j"] + row["ue_circuit_j"]
            spent_j[row["client"]] += row["modem_idle_j"]
            left_j = self.capacity_j[row["client"]] - spent_j[row["client"]]
            # A download can't be cut short, and so may take a battery's last microjoules.
            assert left_j >= -1e-12 or (row["outcome"] == "exhausted" and row["cycles"] == 1)
            assert row["battery_j"] == pytest.approx(max(left_j, 0), abs=1e-12)
        alive = [row["alive"] for row in self.alone.ledger.rounds]
        assert alive == sorted(alive, reverse=True)

    @precondition(lambda self: self.alone.rounds)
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
                np.sum(
                    [(each["energy_j"], each["latency_s"] + each["wait_s"]) for each in earlier], 0
                )
            )
            assert row["device_j"] + row["base_station_j"] == pytest.approx(row["energy_j"])
            if record["problem"]:
                energy_j, latency_s, worst_use = recompute(record["problem"], record["allocation"])
                energy_j += row["modem_idle_j"] + row["wait_s"] * record["problem"].get(
                    "bs_circuit_w", 0
                )
                assert (row["energy_j"], row["latency_s"]) == pytest.approx((energy_j, latency_s))
                assert worst_use <= 1 + 1e-6
                late_s = max(latency_s - row["deadline_s"], 0)
                assert row["late_s"] == pytest.approx(late_s, abs=1e-6)
            else:
                assert row["energy_j"] == row["trained"] == row["failed"] == 0


TestRounds = pytest.mark.notes("dropped", "idle-round", "ignored-order", "late")(Rounds.TestCase)
TestRounds.settings = settings(max_examples=20, stateful_step_count=12)
