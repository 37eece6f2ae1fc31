"""What charging adds to a plain loop in torch: its CPU time, and its memory under compression."""

import time
import tracemalloc
from collections.abc import Callable

import numpy as np
import torch
from torch import nn

from fl_mmimo import Run
from fl_mmimo_mnist import network

COHORT = 10
IMAGES, LABELS = torch.randn(600, 1, 28, 28), torch.randint(10, (600,))


def small_cnn() -> nn.Module:
    """Two convolutions with batch norm."""
    return nn.Sequential(
        *(nn.Conv2d(1, 8, 3), nn.BatchNorm2d(8), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Conv2d(8, 16, 3), nn.BatchNorm2d(16), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Flatten(), nn.Linear(400, 10)),
    )


def slowdown(model: nn.Module, batches: tuple, compression: str | None, rounds: int) -> float:
    """The median CPU time of a charged round over that of the bare round just before it."""

    def train(weights: dict) -> nn.Module:
        model.load_state_dict(weights)
        optimiser = torch.optim.SGD(model.parameters(), lr=0.01)
        for batch in batches:
            optimiser.zero_grad()
            nn.functional.cross_entropy(model(IMAGES[batch]), LABELS[batch]).backward()
            optimiser.step()
        return model

    def copied(trained: nn.Module) -> dict:
        return {key: each.clone() for key, each in trained.state_dict().items()}

    def bare() -> list[dict]:
        return [copied(train(start)) for _ in range(COHORT)]

    def charged() -> list[dict]:
        for turn in (this := run.round(start, cohort_size=COHORT)):
            turn.upload(train(turn.model), samples=600)
        return [update.model for update in this.updates]

    def timed_s(play: Callable[[], list[dict]]) -> float:
        start_s, models = time.process_time(), play()
        model.load_state_dict({key: sum(each[key] for each in models) / COHORT for key in start})
        return time.process_time() - start_s

    start, run = copied(model), Run(100, compression=compression)
    seconds = np.array([[timed_s(bare), timed_s(charged)] for _ in range(rounds + 1)])[1:]
    return float(np.median(seconds[:, 1] / seconds[:, 0]))


def peak_copies(cohort: int, values: int = 1_000_000) -> float:
    """The most copies of a compressed model that a round holds, the loop's own included."""
    rng, run = np.random.default_rng(0), Run(100, compression="auto")
    tracemalloc.start()
    model = list(rng.standard_normal((4, values // 4), np.float32))
    for _ in range(2):
        for turn in (this := run.round(model, cohort_size=cohort)):
            for layer in turn.model:
                layer += 0.1 * rng.standard_normal(layer.size, np.float32)
            turn.upload(turn.model, flops=1e9)
        model = [sum(update.model[at] for update in this.updates) / cohort for at in range(4)]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / (4 * values)


if __name__ == "__main__":
    torch.set_num_threads(1)
    epoch, short = torch.arange(600).split(32), torch.arange(128).split(64)
    for name, model in {"MLP": network.build("mlp", 0), "CNN": small_cnn()}.items():
        print(f"{name}, whole epochs: {slowdown(model, epoch, None, 10):.2f}")
        print(f"{name}, compressed turns of two batches: {slowdown(model, short, 'auto', 20):.2f}")
    for cohort in (10, 50):
        print(f"K = {cohort}: {peak_copies(cohort):.1f} copies of the model")
