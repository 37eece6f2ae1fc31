"""Train a round's clients at once in a pool of processes. The joules are a serial loop's.

python examples/process_pool.py
"""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, as_completed

import torch
from torch import nn

import fl_mmimo

CLIENTS, COHORT, ROUNDS, SAMPLES = 20, 5, 5, 256
Weights = dict[str, torch.Tensor]


def network() -> nn.Module:
    """The model, with fresh weights."""
    return nn.Sequential(nn.Linear(20, 64), nn.ReLU(), nn.Linear(64, 2))


def data_of(client: int) -> tuple[torch.Tensor, torch.Tensor]:
    """A client's points, labelled by whether their first two coordinates agree in sign."""
    points = torch.randn(SAMPLES, 20, generator=torch.Generator().manual_seed(client))
    return points, (points[:, 0] * points[:, 1] > 0).long()


def train(client: int, weights: Weights) -> tuple[Weights, object]:
    """One turn, in a worker. Returns the trained weights, and what the meter saw."""
    model, (points, labels) = network(), data_of(client)
    model.load_state_dict(weights)
    optimiser = torch.optim.SGD(model.parameters(), lr=0.5)
    with fl_mmimo.Meter() as meter:
        for batch in torch.arange(SAMPLES).split(16) * 2:
            optimiser.zero_grad()
            nn.functional.cross_entropy(model(points[batch]), labels[batch]).backward()
            optimiser.step()
    return model.state_dict(), meter.work


if __name__ == "__main__":
    torch.manual_seed(0)
    server, (points, labels) = network(), data_of(CLIENTS)
    fresh = multiprocessing.get_context("spawn")  # torch's threads don't survive a fork
    with fl_mmimo.Run(CLIENTS) as run, ProcessPoolExecutor(2, fresh) as pool:
        for _ in range(ROUNDS):
            this = run.round(server, cohort_size=COHORT)
            jobs = {pool.submit(train, turn.client, turn.model): turn for turn in this.turns}
            for job in as_completed(jobs):
                weights, work = job.result()
                jobs[job].upload(weights, samples=SAMPLES, work=work)
            server.load_state_dict(this.next_model)
            this.report(accuracy=(accuracy := (server(points).argmax(1) == labels).float().mean()))
            print(f"round {this.number}: {accuracy:.1%} after {run.ledger.energy_j:.3g} J")
    print(run.ledger)
