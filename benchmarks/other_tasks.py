"""`adaptive` against plain FedAvg on tasks beyond the contest's, with nothing tuned.

Both have the task's own optimiser on the clients. The target is the highest whole per cent that
plain FedAvg holds within 50 rounds on every seed.

    python benchmarks/other_tasks.py [--task NAME] [--seeds N] [--data-dir DIR]
"""

import argparse
from functools import partial
from pathlib import Path

import torch
from torch import nn

import fl_mmimo
from fl_mmimo.records.metric import held_accuracies
from learning_tasks import CLIENTS, TASKS

BATCH, EPOCHS, PLAIN_ROUNDS, HOLD = 32, 2, 50, 5
RIVALS = {
    "adaptive": {"selection": "adaptive", "server_step": "muon", "averaged": True},
    "adaptive without a step": {"selection": "adaptive"},
}


def sizes(name, data_dir, seed):
    return [len(labels) for _, labels in TASKS[name].load(seed, data_dir)[0]]


def train(run, name, data_dir, averaged=False):
    torch.manual_seed(run.seed)
    task = TASKS[name]
    (parts, (test_inputs, test_labels)), network = task.load(run.seed, data_dir), task.build()
    weights = network
    while not run.stopped:
        for turn in (this := run.round(weights, cohort_size=10)):
            network.train().load_state_dict(turn.model)
            inputs, labels = parts[turn.client]
            if turn.samples:
                places = (turn.first_sample + torch.arange(turn.samples)) % len(labels)
            else:
                places = torch.cat([torch.randperm(len(labels)) for _ in range(EPOCHS)])
            optimiser = torch.optim.SGD(network.parameters(), task.rate, task.momentum)
            for batch in (each for each in places.split(turn.batch or BATCH) if len(each) > 1):
                optimiser.zero_grad()
                nn.functional.cross_entropy(network(inputs[batch]), labels[batch]).backward()
                optimiser.step()
            turn.upload(network, turn.samples or len(labels), trained_samples=len(places))
        weights = this.next_model
        network.eval().load_state_dict(this.averaged_model if averaged else weights)
        with torch.no_grad():
            this.report((network(test_inputs).argmax(1) == test_labels).float().mean())


def compared(name, data_dir, seeds, out):
    terms = {"seeds": seeds, "equal_time": False, "scenario": "5g-phones", "name": name}
    terms |= {"data_dir": data_dir, "samples": partial(sizes, name, data_dir), "out": out / name}
    study = partial(fl_mmimo.study, train, CLIENTS, **terms)
    plain = {"plain FedAvg": {"selection": "random"}}
    found = study(plain, target_accuracy=1, most_rounds=PLAIN_ROUNDS).contenders
    held = [max(x for _, x in held_accuracies(s.ledger.rounds, HOLD)) for s in found[0].scores]
    target, most_j = int(100 * min(held)) / 100, max(s.energy_j for s in found[0].scores)
    found = [*found, *study(RIVALS, target_accuracy=target, energy_budget_j=most_j).contenders]
    runs = {each.label: [score.ledger for score in each.scores] for each in found}
    return fl_mmimo.compare(runs, target, HOLD, equal_time=False)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--task", action="append", choices=TASKS, help="default: all")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--first-seed", type=int, default=40)
    parser.add_argument("--data-dir", type=Path)
    parser.add_argument("--out", type=Path, default=Path("runs/other-tasks"))
    given = parser.parse_args()
    seeds = range(given.first_seed, given.first_seed + given.seeds)
    for task in given.task or TASKS:
        print(task, compared(task, given.data_dir, seeds, given.out), sep="\n", flush=True)
