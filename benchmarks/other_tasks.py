"""`adaptive` against plain FedAvg on tasks beyond the contest's, with nothing tuned.

Both have the task's own optimiser on the clients. The target is the highest whole per cent that
plain FedAvg holds within 50 rounds, and `adaptive` gets ten times those rounds.

    python benchmarks/other_tasks.py [--task NAME] [--seeds N] [--data-dir DIR]
"""

import argparse
import statistics
from pathlib import Path

import torch
from torch import nn

import fl_mmimo
from fl_mmimo.common.notes import collecting
from fl_mmimo.records.metric import held_accuracies
from learning_tasks import CLIENTS, TASKS

BATCH, EPOCHS, PLAIN_ROUNDS, HOLD = 32, 2, 50, 5


def train(network, task, inputs, labels, places):
    """One pass of SGD over these places of a client's data. Returns the mean loss."""
    optimiser, total = torch.optim.SGD(network.train().parameters(), task.rate, task.momentum), 0.0
    for batch in places.split(BATCH):
        if len(batch) > 1:  # as batch norm needs
            optimiser.zero_grad()
            loss = nn.functional.cross_entropy(network(inputs[batch]), labels[batch])
            loss.backward()
            optimiser.step()
            total += loss.item() * len(batch)
    return total / len(places)


def aggregate(network, weights, updates, velocity, momentum):
    """FedAvgM's new weights. Batch norm's statistics are only averaged."""
    total = sum(update.samples for update in updates)
    new = {
        name: sum(each.samples / total * each.model[name] for each in updates).to(old.dtype)
        for name, old in weights.items()
    }
    for name, _ in network.named_parameters():
        velocity[name] = momentum * velocity.get(name, 0.0) + new[name] - weights[name]
        new[name] = weights[name] + velocity[name]
    return new


def federate(task, loaded, seed, selection, rounds, server_momentum=0.0, target=None):
    """The ledger of one run on 5g-phones."""
    torch.manual_seed(seed)
    (parts, (test_inputs, test_labels)), network, velocity = loaded, task.build(), {}
    weights = {name: each.clone() for name, each in network.state_dict().items()}
    options = {"selection": selection, "seed": seed, "target_accuracy": target, "hold": HOLD}
    sizes = [len(labels) for _, labels in parts]
    with fl_mmimo.Run(CLIENTS, scenario="5g-phones", samples=sizes, **options) as run:
        while run.rounds < rounds and not run.stopped:
            this = run.round(weights, cohort_size=10)
            for turn in this:
                network.load_state_dict(turn.model)
                size = sizes[turn.client]
                if turn.samples:
                    places = (turn.first_sample + torch.arange(turn.samples)) % size
                else:
                    places = torch.cat([torch.randperm(size) for _ in range(EPOCHS)])
                loss = train(network, task, *parts[turn.client], places)
                turn.upload(network, turn.samples or size, loss, trained_samples=len(places))
            weights = aggregate(network, weights, this.updates, velocity, server_momentum)
            network.eval().load_state_dict(weights)
            with torch.no_grad():
                this.report((network(test_inputs).argmax(1) == test_labels).float().mean().item())
    return run.ledger


def gains(name, seed, data_dir, momenta):
    """The gain over plain FedAvg at each server momentum, or None where the target is missed."""
    task = TASKS[name]
    loaded = task.load(seed, data_dir)
    plain = federate(task, loaded, seed, "random", PLAIN_ROUNDS)
    target = int(100 * max(held for _, held in held_accuracies(plain.rounds, HOLD))) / 100
    ledgers = {"plain FedAvg": plain} | {
        f"adaptive, server momentum {momentum}": federate(
            task, loaded, seed, "adaptive", 10 * PLAIN_ROUNDS, momentum, target
        )
        for momentum in momenta
    }
    energies_j = []
    for label, ledger in ledgers.items():
        row = ledger.first_reaching(target, hold=HOLD)
        figures = "{cumulative_energy_j:.0f} J, {cumulative_time_s:.1f} s, {round} rounds"
        said = figures.format(**row) if row else "never"
        print(f"{name}, seed {seed}, {target:.0%}, {label}: {said}", flush=True)
        energies_j.append(row and row["cumulative_energy_j"])
    return [each and energies_j[0] / each for each in energies_j[1:]]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--task", action="append", choices=TASKS, help="default: all")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--server-momentum", type=float, nargs="+", default=[0.8, 0.0])
    parser.add_argument("--data-dir", type=Path)
    given = parser.parse_args()
    torch.set_num_threads(1)
    seeds = range(given.first_seed, given.first_seed + given.seeds)
    for name in given.task or TASKS:
        with collecting([], quiet=True):
            found = [gains(name, seed, given.data_dir, given.server_momentum) for seed in seeds]
        for momentum, own in zip(given.server_momentum, zip(*found, strict=True), strict=True):
            mean = f"{statistics.geometric_mean(own):.2g}" if all(own) else "none"
            each = ", ".join(f"{gain:.2g}" if gain else "missed" for gain in own)
            print(f"{name}, server momentum {momentum}: a gain of {mean} ({each})\n")


if __name__ == "__main__":
    main()
