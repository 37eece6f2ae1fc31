"""`adaptive` against plain FedAvg on a task that none of its constants was chosen on.

An LSTM predicts the next character of Python's standard library, and each client holds one module.

    python benchmarks/other_task.py [--seeds N] [--lr RATE] [--server-momentum M]
"""

import argparse
import statistics
import sysconfig
from pathlib import Path

import numpy as np
import torch
from torch import nn

import fl_mmimo

CLIENTS, CONTEXT, BATCH, SYMBOLS = 100, 8, 32, 128
CHARACTERS_A_SAMPLE = 60  # which gives the clients about 140 to 2,700 samples
PLAIN_ROUNDS, PLAIN_RATE, HOLD = 30, 1.0, 5


class NextCharacter(nn.Module):
    def __init__(self):
        super().__init__()
        self.embedding, self.lstm = nn.Embedding(SYMBOLS, 16), nn.LSTM(16, 64, batch_first=True)
        self.scores = nn.Linear(64, SYMBOLS)

    def forward(self, text):
        return self.scores(self.lstm(self.embedding(text))[0][:, -1])


def windows(seed):
    """Each client's windows of text, and a test set from the last tenth of every module."""
    files = sorted(Path(sysconfig.get_path("stdlib")).glob("*.py"), key=lambda f: -f.stat().st_size)
    rng, parts, tests = np.random.default_rng(seed), [], []
    for file in rng.permutation(files[:CLIENTS]):
        text = np.frombuffer(b" ".join(file.read_bytes().split()), np.uint8) % SYMBOLS
        every = np.lib.stride_tricks.sliding_window_view(text.astype(np.int64), CONTEXT + 1)
        cut = int(0.9 * len(every))
        parts.append(torch.tensor(rng.choice(every[:cut], cut // CHARACTERS_A_SAMPLE, False)))
        tests.append(torch.tensor(rng.choice(every[cut + CONTEXT :], 50, False)))
    return parts, torch.cat(tests)


def train(network, samples, rate):
    """One pass of SGD. Returns the mean loss."""
    optimiser, total = torch.optim.SGD(network.parameters(), rate), 0.0
    for batch in samples.split(BATCH):
        optimiser.zero_grad()
        loss = nn.functional.cross_entropy(network(batch[:, :-1]), batch[:, -1])
        loss.backward()
        optimiser.step()
        total += loss.item() * len(batch)
    return total / len(samples)


def federate(seed, selection, rounds, rate, momentum=0.0, target=None):
    """The ledger of one run on 5g-phones."""
    torch.manual_seed(seed)
    (parts, test), network = windows(seed), NextCharacter()
    weights = {name: each.clone() for name, each in network.state_dict().items()}
    velocity = dict.fromkeys(weights, 0.0)
    options = {"selection": selection, "seed": seed, "target_accuracy": target, "hold": HOLD}
    sizes = [len(part) for part in parts]
    with fl_mmimo.Run(CLIENTS, scenario="5g-phones", samples=sizes, **options) as run:
        while run.rounds < rounds and not run.stopped:
            this = run.round(weights, cohort_size=10)
            for turn in this:
                network.load_state_dict(turn.model)
                own = parts[turn.client]
                if turn.samples:
                    places = (turn.first_sample + torch.arange(turn.samples)) % len(own)
                else:  # two epochs
                    places = torch.cat([torch.randperm(len(own)) for _ in range(2)])
                loss = train(network, own[places], rate)
                turn.upload(network, turn.samples or len(own), loss, trained_samples=len(places))
            total = sum(update.samples for update in this.updates)
            for name, old in weights.items():
                mean = sum(each.samples / total * each.model[name] for each in this.updates)
                velocity[name] = momentum * velocity[name] + mean - old
                weights[name] = old + velocity[name]
            network.load_state_dict(weights)
            with torch.no_grad():
                this.report((network(test[:, :-1]).argmax(1) == test[:, -1]).float().mean().item())
    return run.ledger


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--lr", type=float, default=PLAIN_RATE, help="adaptive's learning rate")
    parser.add_argument("--server-momentum", type=float, default=0.8, help="adaptive's")
    given = parser.parse_args()
    torch.set_num_threads(1)
    gains = []
    for seed in range(given.seeds):
        plain = federate(seed, "random", PLAIN_ROUNDS, PLAIN_RATE)
        target = int(100 * statistics.mean(row["accuracy"] for row in plain.rounds[-HOLD:])) / 100
        ours = federate(
            seed, "adaptive", 10 * PLAIN_ROUNDS, given.lr, given.server_momentum, target
        )
        rows = [each.first_reaching(target, hold=HOLD) for each in (plain, ours)]
        for name, row in zip(("plain FedAvg", "adaptive"), rows, strict=True):
            figures = "{cumulative_energy_j:.0f} J, {cumulative_time_s:.1f} s, {round} rounds"
            print(f"seed {seed}, {target:.0%}, {name}: {figures.format(**row) if row else 'never'}")
        gains.append(rows[1] and rows[0]["cumulative_energy_j"] / rows[1]["cumulative_energy_j"])
    if all(gains):
        print(f"adaptive needs {statistics.geometric_mean(gains):.2g} times fewer joules.")


if __name__ == "__main__":
    main()
