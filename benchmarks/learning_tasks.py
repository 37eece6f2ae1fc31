"""Learning tasks beyond the contest's: batch norm, recurrence, harsh skew and momentum."""

import sysconfig
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import nn

from fl_mmimo_mnist import data, network, partition

CLIENTS, TESTED = 100, 5000
CONTEXT, SYMBOLS = 8, 128
CHARACTERS_A_SAMPLE = 60  # which gives the clients about 140 to 2,700 samples


class Task(NamedTuple):
    """A network, its data and the clients' optimiser. `load` takes a seed and the data's folder."""

    build: Callable
    load: Callable  # gives each client's inputs and labels, and those of the test set
    rate: float
    momentum: float = 0.0


class Recurrent(nn.Module):
    """An LSTM between a layer that prepares a sequence, and one that scores its last state."""

    def __init__(self, first, width, classes):
        super().__init__()
        self.first, self.lstm = first, nn.LSTM(width, 64, batch_first=True)
        self.scores = nn.Linear(64, classes)

    def forward(self, inputs):
        return self.scores(self.lstm(self.first(inputs))[0][:, -1])


def mlp(norm=nn.Identity):
    layers = nn.Linear(784, 64), norm(64), nn.ReLU(), nn.Linear(64, 10)
    return nn.Sequential(nn.Flatten(), *layers)


def reader_of_rows(norm=nn.Identity):
    """An LSTM that reads an image as seven steps of four rows."""
    return Recurrent(nn.Sequential(nn.Flatten(), nn.Unflatten(1, (7, 112)), norm(7)), 112, 10)


def images(dataset, skew, seed, data_dir):
    source = data.locate(data_dir, False, dataset)
    if source is None:
        raise SystemExit("These tasks need all of MNIST. Give --data-dir, or allow the download.")
    found = data.load(source, dataset)
    parts = partition.split(found.train_labels, CLIENTS, skew, seed)
    shuffled = map(np.random.default_rng(seed).permutation, parts)
    pairs = [(found.train_images[own], found.train_labels[own]) for own in shuffled]
    pairs.append((found.test_images[:TESTED], found.test_labels[:TESTED]))
    *own, test = (network.tensors(*pair, found.dataset) for pair in pairs)
    return own, test


def source_code(seed, _):
    """Windows of one module of Python's library a client. Each module's last tenth is tested."""
    files = sorted(Path(sysconfig.get_path("stdlib")).glob("*.py"), key=lambda f: -f.stat().st_size)
    rng, parts, tests = np.random.default_rng(seed), [], []
    for file in rng.permutation(files[:CLIENTS]):
        text = np.frombuffer(b" ".join(file.read_bytes().split()), np.uint8) % SYMBOLS
        every = np.lib.stride_tricks.sliding_window_view(text.astype(np.int64), CONTEXT + 1)
        cut = int(0.9 * len(every))
        parts.append(torch.tensor(rng.choice(every[:cut], cut // CHARACTERS_A_SAMPLE, False)))
        tests.append(torch.tensor(rng.choice(every[cut + CONTEXT :], TESTED // CLIENTS, False)))
    *own, test = ((each[:, :-1], each[:, -1]) for each in [*parts, torch.cat(tests)])
    return own, test


TASKS = {
    "next-character": Task(
        lambda: Recurrent(nn.Embedding(SYMBOLS, 16), 16, SYMBOLS), source_code, rate=1.0
    ),
    "rows": Task(reader_of_rows, partial(images, "mnist", "dirichlet:0.3"), rate=0.1),
    "batch-norm": Task(
        partial(mlp, nn.BatchNorm1d), partial(images, "fashion-mnist", "dirichlet:0.3"), rate=0.05
    ),
    "skew": Task(mlp, partial(images, "fashion-mnist", "dirichlet:0.05"), rate=0.05),
    "one-label": Task(mlp, partial(images, "mnist", "shards:1"), rate=0.05),
    "momentum": Task(mlp, partial(images, "mnist", "dirichlet:0.3"), rate=0.01, momentum=0.9),
    "all-at-once": Task(
        partial(reader_of_rows, nn.BatchNorm1d),
        partial(images, "fashion-mnist", "dirichlet:0.1"),
        rate=0.02,
        momentum=0.9,
    ),
}
