"""Share the training images among the clients."""

import math

import numpy as np

from fl_mmimo.model.errors import InputError
from fl_mmimo.model.notes import warn
from fl_mmimo.model.problem import Ints
from fl_mmimo.model.streams import Stream, generator
from fl_mmimo_mnist.datasets.description import Bytes


def concentration(partition: str) -> float | None:
    """The A of dirichlet:A, or None for iid."""
    if partition == "iid":
        return None
    kind, _, text = partition.partition(":")
    try:
        if kind == "dirichlet" and 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise InputError(f"--partition is iid or dirichlet:A with A above zero, not {partition!r}.")


def split(
    labels: Bytes, clients: int, partition: str, seed: int, sizes: tuple[int, ...] | None = None
) -> list[Ints]:
    """Each client's indices. `sizes` fixes how many each gets."""
    rng, alpha = generator(seed, Stream.PARTITION), concentration(partition)
    order = rng.permutation(len(labels))
    if (needed := sum(sizes) if sizes else clients) > len(labels):
        warn(
            f"The clients need {needed:,} images and there are {len(labels):,}, so some are shared."
        )
        order = np.resize(order, needed)
    if alpha is None:
        return np.split(order, np.cumsum(sizes))[:-1] if sizes else np.array_split(order, clients)
    owner = np.empty(len(order), dtype=int)
    for digit in np.unique(labels):
        own = np.flatnonzero(labels[order] == digit)
        ends = np.cumsum(rng.dirichlet(np.full(clients, alpha)))[:-1] * len(own)
        owner[own] = np.searchsorted(ends.astype(int), np.arange(len(own)), side="right")
    counts = np.bincount(owner, minlength=clients)
    for client in np.flatnonzero(counts == 0):  # nobody goes without: the richest gives one up
        richest = counts.argmax()
        owner[(owner == richest).argmax()] = client
        counts[richest], counts[client] = counts[richest] - 1, 1
    return np.split(order[owner.argsort(kind="stable")], np.cumsum(counts)[:-1])
