"""meter_mod against counts by hand, in multiply-adds. Each needed gradient is one more pass."""

import numpy as np
import pytest
import torch
from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp.strategy import FedAvg
from torch import nn

from either_api import Server, train
from fl_mmimo import Scenario
from fl_mmimo_flower import EnergyAware, meter_mod
from fl_mmimo_flower.local_grid import LocalGrid
from ledgers import column, noted, table
from toy_flower import Toy

B, T, D = 4, 10, 32  # samples, steps of a sequence, and its width


class First(nn.Module):
    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def forward(self, x):
        return self.layer(x)[0]


class Lora(nn.Module):
    def __init__(self):
        super().__init__()
        self.base = nn.Linear(D, D).requires_grad_(False)
        self.down, self.up = nn.Linear(D, 2), nn.Linear(2, D)

    def forward(self, x):
        return self.base(x) + self.up(self.down(x))


class Attention(nn.Module):
    def __init__(self):
        super().__init__()
        self.project = nn.Linear(D, 3 * D)

    def forward(self, x):
        heads = self.project(x).view(B, T, 3, 4, D // 4).permute(2, 0, 3, 1, 4)
        return nn.functional.scaled_dot_product_attention(*heads)


class ByBroadcasting(nn.Linear):
    def forward(self, x):
        return (x[:, None, :] * self.weight).sum(dim=2)


def frozen(layer):
    return layer.requires_grad_(False)


def encoder():
    return nn.TransformerEncoderLayer(D, 4, 3 * D, dropout=0.0, batch_first=True)


DENSE, TOKENS = D * D, B * T
CONVOLUTION, DEPTHWISE = 8 * 3 * 9 * 10 * 10, 8 * 25 * 6 * 6
TRANSPOSED, GROUPED = 8 * 2 * 9 * 5 * 5, 16 * 2 * 3 * 8
ENCODER = TOKENS * (10 * DENSE + 2 * T * D)
# The network, its input, the multiply-adds of a forward pass, and those of the backward pass.
NETWORKS = {
    "dense": (
        lambda: nn.Sequential(nn.Linear(D, D), nn.SiLU(), nn.LayerNorm(D), nn.Linear(D, 5)),
        (B, D),
        B * (DENSE + 5 * D),
        B * (DENSE + 2 * 5 * D),
    ),
    "convolutions": (
        lambda: nn.Sequential(nn.Conv2d(3, 8, 3), nn.BatchNorm2d(8), nn.Conv2d(8, 8, 5, groups=8)),
        (B, 3, 12, 12),
        B * (CONVOLUTION + DEPTHWISE),
        B * (CONVOLUTION + 2 * DEPTHWISE),
    ),
    "transposed": (
        lambda: nn.ConvTranspose2d(8, 4, 3, stride=2, groups=2),
        (B, 8, 5, 5),
        B * TRANSPOSED,
        B * TRANSPOSED,
    ),
    "grouped, in one dimension": (
        lambda: nn.Conv1d(8, 16, 3, groups=4),
        (B, 8, 10),
        B * GROUPED,
        B * GROUPED,
    ),
    "lstm": (
        lambda: First(nn.LSTM(D, D, 2, batch_first=True)),
        (B, T, D),
        TOKENS * 16 * DENSE,
        TOKENS * 28 * DENSE,
    ),
    "gru": (  # the state before the first step needs no gradient
        lambda: First(nn.GRU(D, D, batch_first=True, bidirectional=True)),
        (B, T, D),
        2 * TOKENS * 6 * DENSE,
        2 * (TOKENS * 9 - B * 3) * DENSE,
    ),
    "attention": (
        Attention,
        (B, T, D),
        TOKENS * (3 * DENSE + 2 * T * D),
        TOKENS * (3 * DENSE + 4 * T * D),
    ),
    "encoder": (encoder, (B, T, D), ENCODER, 2 * ENCODER - TOKENS * 3 * DENSE),
    "frozen backbone": (
        lambda: nn.Sequential(frozen(encoder()), nn.Linear(D, 5)),
        (B, T, D),
        ENCODER + TOKENS * 5 * D,
        TOKENS * 5 * D,
    ),
    "frozen lstm": (
        lambda: nn.Sequential(nn.Linear(D, D), First(frozen(nn.LSTM(D, D, batch_first=True)))),
        (B, T, D),
        TOKENS * 9 * DENSE,
        TOKENS * 9 * DENSE,
    ),
    "lora": (
        lambda: nn.Sequential(Lora(), Lora()),
        (B, D),
        2 * B * (DENSE + 4 * D),
        B * (6 * D + DENSE + 8 * D),
    ),
    "broadcasting": (lambda: ByBroadcasting(D, D), (B, D), B * DENSE, B * DENSE),
}


def torch_run(build, shape, mods, steps=lambda round_: 1, rounds=1, mode=torch.no_grad):
    """Each step adds up the gradients of two batches."""
    torch.manual_seed(0)
    network, data, app = build(), torch.randn(shape), ClientApp(mods=mods)

    @app.train()
    def fit(message, context):
        network.train().load_state_dict(message.content["arrays"].to_torch_state_dict())
        optimiser = torch.optim.AdamW([each for each in network.parameters() if each.requires_grad])
        for _ in range(steps(message.content["config"]["server-round"])):
            optimiser.zero_grad()
            for batch in (data, -data):
                network(batch).square().mean().backward()
            optimiser.step()
        metrics = MetricRecord({"num-examples": 1})
        content = {"arrays": ArrayRecord(network.state_dict()), "metrics": metrics}
        return Message(RecordDict(content), reply_to=message)

    @app.evaluate()
    def evaluate(message, context):
        with mode():
            metrics = {"num-examples": 1, "loss": network.eval()(data).square().mean().item()}
        return Message(RecordDict({"metrics": MetricRecord(metrics)}), reply_to=message)

    inner = FedAvg(min_train_nodes=1, min_evaluate_nodes=1, min_available_nodes=1)
    strategy = EnergyAware(inner, charge_evaluation=True) if mods else inner
    return strategy.start(LocalGrid(app, 1), ArrayRecord(network.state_dict()), rounds), strategy


@pytest.mark.notes("no-metric")
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("name", NETWORKS)
def test_the_count_is_the_one_by_hand_and_changes_no_bit(name, mode):
    build, shape, forward, backward = NETWORKS[name]
    result, strategy = torch_run(build, shape, [meter_mod], mode=mode)
    trained, tested = strategy.ledger.clients
    assert tested["cycles"] == 2 * forward / 4
    # Fused kernels work out a few gradients at the first step that nobody needs.
    assert trained["cycles"] == pytest.approx(2 * 2 * (forward + backward) / 4, rel=0.01)
    assert (trained["cycles_source"], tested["cycles_source"]) == ("measured", "measured")
    assert (trained["counts_source"], tested["parameter_updates"]) == ("measured", 0)
    assert not noted(strategy.ledger, "guess") + noted(strategy.ledger, "formula")
    bare, _ = torch_run(build, shape, [], mode=mode)
    assert [a.data for a in result.arrays.values()] == [a.data for a in bare.arrays.values()]
    assert result.evaluate_metrics_clientapp == bare.evaluate_metrics_clientapp


@pytest.mark.notes("no-metric")
def test_work_that_changes_from_round_to_round():
    build, shape, forward, backward = NETWORKS["dense"]
    _, strategy = torch_run(build, shape, [meter_mod], {1: 3, 2: 1, 3: 5}.get, rounds=3)
    assert column(strategy.ledger, "cycles") == [n * (forward + backward) for n in (3, 1, 5)]


@pytest.mark.notes("no-metric")
def test_a_compiled_network_is_counted():
    build, shape, forward, backward = NETWORKS["dense"]
    _, strategy = torch_run(lambda: torch.compile(build(), backend="eager"), shape, [meter_mod])
    assert column(strategy.ledger, "cycles") == [forward + backward]


@torch.library.custom_op("fl_mmimo_tests::secret", mutates_args=())
def secret(x: torch.Tensor) -> torch.Tensor:
    return x @ x


def doing(work):
    return Toy(
        clients=2,
        mods=[meter_mod],
        states_work=False,
        update=lambda k, model, _: (work(k), model)[1],
    )


@pytest.mark.notes("partly-measured")
@pytest.mark.parametrize(
    ("work", "named"),
    [(torch.fft.fft2, "_fft_"), (torch.linalg.svd, "svd"), (secret, "fl_mmimo_tests::secret")],
)
def test_a_heavy_operator_without_a_formula_is_named(api, work, named):
    ledger = train(api, toy=doing(lambda _: work(torch.eye(50))))
    assert len(noted(ledger, named)) == 1
    assert column(ledger, "cycles_source") == ["partly-measured"] * 2
    assert min(column(ledger, "cycles")) >= 2 * 50 * 50 / 4


@pytest.mark.notes("no-metric")
def test_an_evaluation_that_is_not_charged_gets_no_note(api):
    toy = Toy(clients=2, mods=[meter_mod], tested=lambda _: len(torch.fft.fft(torch.ones(9))))
    assert not noted(train(api, Server(evaluate=1.0), toy), "formula")


def test_a_sparse_product_counts_its_entries():
    ledger = train("message", toy=doing(lambda _: torch.eye(50).to_sparse() @ torch.ones(50, 80)))
    assert column(ledger, "cycles") == [2 * 50 * 80 / 4] * 2


@pytest.mark.notes("odd-value")
def test_plans_and_policies_follow_each_clients_last_measured_work(api, tmp_path):
    toy, seen = doing(lambda k: torch.ones(200 * (k + 1), 100) @ torch.ones(100, 100)), []
    toy.clients, turns = 3, iter([[0, 1], [0, 1], [2]])
    near = table(tmp_path, gain_db=[-40] * 3)  # so that the radio takes under 0.2 ms
    ledger = train(
        api, None, toy, 3, clients=near, selection=lambda view: seen.append(view) or next(turns)
    )
    assert column(ledger, "cycles") == [1e6, 2e6, 1e6, 2e6, 3e6]
    assert seen[1].price([0, 1]) == pytest.approx(ledger.rounds[1]["energy_j"])
    told = dict(toy.configs[2:4])
    assert [told[k]["mmimo-cpu-hz"] for k in (0, 1)] == pytest.approx(column(ledger, "cpu_hz", 2))
    # Client 2 is expected to take the others' mean of samples, and of cycles for each.
    assert seen[1].fastest_s[2] == pytest.approx(55 * (1e6 / 50 + 2e6 / 60) / 2 / 2e9, abs=2e-4)


@pytest.mark.notes("conflict")
def test_declared_work_wins_with_a_note_if_it_is_far_off(api):
    toy = doing(lambda k: torch.ones(200, 100) @ torch.ones(100, 100))
    for per_sample, notes in ((1e4, 0), (1e3, 1)):
        ledger = train(
            api, toy=toy, scenario=Scenario(cycles_per_sample=per_sample), samples=[50, 60]
        )
        assert column(ledger, "cycles") == (2 * per_sample * np.array([50, 60])).tolist()
        assert set(column(ledger, "cycles_source")) == {"declared"}
        assert len(noted(ledger, "gave 1e+06 cycles (measured), not 1e+05")) == notes


@pytest.mark.notes("no-metric")
def test_evaluations_and_probes_are_measured_on_both_apis(api):
    def asking(view):
        view.ask_losses([1])
        return [0]

    toy = doing(lambda _: torch.ones(10, 100) @ torch.ones(100, 100))
    toy.evaluated = lambda _: torch.ones(10, 100) @ torch.ones(100, 100)
    ledger = train(api, Server(evaluate=1.0), toy, selection=asking, charge_evaluation=True)
    assert column(ledger, "cycles", phase="probe") == [5e4]
    assert column(ledger, "cycles", phase="evaluate") == [5e4] * 2
    assert column(ledger, "uplink_bits", phase="evaluate") == [1024] * 2
