import numpy as np
import pytest

from fl_mmimo import InputError, Order, Problem, Scenario, allocate
from ledgers import column, noted
from toy_clients import Clients, samples_of
from toy_loop import Loop, train

DECLARED = Scenario(cycles_per_sample=1e5, local_epochs=2)
WEIGHTS = np.random.default_rng(0).normal(size=(100, 200)).astype("f4")


def client(obeys=True, metered=False, counts=None, **options):
    """Each sample takes it 1e5 cycles."""
    toy = Clients(4, **options)

    def told(at):
        return toy.ordered(at) if obeys else None

    toy.count = counts or (lambda at: told(at) or samples_of(at))
    if metered:
        toy.metrics = lambda at: {"mmimo-cycles": 1e5 * (told(at) or 2 * samples_of(at))}
    return toy


def short_turns(view):
    return [Order(0, samples=16), 2, Order(3, samples=8)]


@pytest.mark.notes("unknown-samples")
def test_orders_reach_the_clients_and_are_charged_for_one_pass():
    views = []
    ledger = train(
        toy=(toy := client()),
        rounds=3,
        scenario=DECLARED,
        selection=lambda view: views.append(view) or short_turns(view),
    )
    told = [(c.get("mmimo-first-sample"), c.get("mmimo-samples")) for at, c in toy.configs if at]
    assert sorted(each for each in told if each[1]) == [(0, 8), (8, 8), (16, 8)]
    assert told.count((None, None)) == 3
    assert column(ledger, "samples") == [16, 70, 8] * 3
    assert column(ledger, "cycles") == [16e5, 140e5, 8e5] * 3
    assert set(column(ledger, "cycles_source")) == {"declared"}
    assert views[2].samples_trained.tolist() == [32, 0, 280, 16]
    assert views[2].samples.tolist() == [70] * 4  # a short turn says nothing of a client's data
    assert not ledger.settings["notes"]


@pytest.mark.notes("ignored-order")
@pytest.mark.parametrize(
    "scenario", [DECLARED, Scenario(local_epochs=2)], ids=["declared", "undeclared"]
)
@pytest.mark.parametrize("metered", [True, False])
def test_an_ignored_order_is_charged_as_it_was_done(scenario, metered):
    prices = []

    def policy(view):
        prices.append(view.price(short_turns(view)))
        return short_turns(view)

    ledger = train(toy=client(False, metered), rounds=2, scenario=scenario, selection=policy)
    each = 1e5 if metered or scenario is DECLARED else 1.5 * 1000
    assert column(ledger, "cycles") == [2 * each * count for count in (50, 70, 80)] * 2
    assert "was to train on 16" in noted(ledger, "ignored its order")[0]
    assert prices[1] == pytest.approx(ledger.rounds[1]["energy_j"])


def test_each_link_gets_its_bits_and_the_view_prices_them():
    choice = [
        Order(0, samples=16, downlink_bits_per_value=8, uplink_bits_per_value=0.5),
        Order(1, uplink_bits_per_value=6),
        3,
    ]
    prices, finer = [], [*choice[:2], Order(3, uplink_bits_per_value=16)]

    def policy(view):
        prices.append((view.price(choice), view.price(finer), view.shortest_s(choice)))
        return choice

    toy, loop = client(), Loop(model=[WEIGHTS])
    ledger = train(loop, toy, 2, scenario=DECLARED, selection=policy, compression=3)
    for link, bits in {"downlink_bits": [8, 3, 3], "uplink_bits": [0.5, 6, 3]}.items():
        assert column(ledger, link, 2) == pytest.approx(np.multiply(bits, WEIGHTS.size), rel=0.15)
    assert prices[1][0] == pytest.approx(ledger.rounds[1]["energy_j"], rel=0.02)
    assert prices[1][1] > prices[1][0]
    assert 0 < prices[1][2] < 0.1


@pytest.mark.parametrize("name", ["paper", "measured-phones"])
@pytest.mark.parametrize("compression", [None, "auto"])
def test_the_tariff_is_the_allocators_cost_of_a_lone_client(name, compression):
    second_j, quoted = 0.5, []
    bits = {"downlink_bits_per_value": 3, "uplink_bits_per_value": 1} if compression else {}

    def policy(view):
        tariff = view.tariff(second_j, 1)
        quoted.append([each.of(64, 3, 1)[2] for each in tariff])
        order = Order(2, samples=64, **bits)
        assert view.shortest_s([order]) == pytest.approx(quoted[-1][2], rel=0.01)
        return [order]

    scenario = Scenario.load(name, cycles_per_sample=1e4, local_epochs=2)
    toy, loop = client(), Loop(model=[WEIGHTS])
    ledger = train(loop, toy, 2, scenario=scenario, selection=policy, compression=compression)
    keys = ("cycles", "downlink_bits", "uplink_bits")
    load = {key: column(ledger, key, 2) for key in keys}
    problem = scenario.replace(devices=scenario.devices or "phone").problem(
        column(ledger, "gain_db", 2), **load
    )
    priced = Problem.from_dict(problem.to_dict() | {"bs_circuit_w": second_j})
    best = allocate(priced, "sync")
    assert quoted[1][:2] == pytest.approx([best.energy_j, best.latency_s], rel=0.04)


def test_bits_need_compression():
    with pytest.raises(InputError, match="compression is off"):
        train(selection=lambda view: [Order(0, uplink_bits_per_value=2)])


@pytest.mark.parametrize(
    "fields",
    [{"samples": 0}, {"samples": 1.5}, {"uplink_bits_per_value": 1e6}, {"client": -1}],
)
def test_a_bad_order_names_its_field(fields):
    with pytest.raises(InputError, match=f"An order's {next(iter(fields))}"):
        Order(**{"client": 0} | fields)


def test_a_client_is_chosen_once():
    with pytest.raises(InputError, match="twice"):
        train(selection=lambda view: [1, Order(1, samples=5)])
