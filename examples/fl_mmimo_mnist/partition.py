"""Share the training images among the clients."""

import math
from contextlib import suppress

import numpy as np

from fl_mmimo.common.errors import InputError
from fl_mmimo.common.notes import warn
from fl_mmimo.common.streams import Stream, generator
from fl_mmimo.physics.problem import Ints
from fl_mmimo_mnist.datasets.description import Bytes

PARTITIONS = "iid; dirichlet:A, as in dirichlet:0.3; or shards:N, for N label-sorted shards each."


def parsed(partition: str) -> tuple[str, float]:
    """The kind of a partition, and its number: dirichlet's concentration, or a client's shards."""
    kind, _, text = partition.partition(":")
    with suppress(ValueError):
        if kind == "dirichlet" and 0 < float(text) < math.inf:
            return kind, float(text)
        if kind == "shards" and int(text) > 0:
            return kind, int(text)
    if partition == "iid":
        return partition, 0
    raise InputError(
        "--partition is iid, dirichlet:A with A above zero, or shards:N with a whole N above zero, "
        f"not {partition!r}."
    )


def split(
    labels: Bytes, clients: int, partition: str, seed: int, sizes: tuple[int, ...] | None = None
) -> list[Ints]:
    """Each client's indices. `sizes` fixes how many each gets."""
    rng, (kind, number) = generator(seed, Stream.PARTITION), parsed(partition)
    order = rng.permutation(len(labels))
    if (needed := sum(sizes) if sizes else clients) > len(labels):
        warn(
            "shared-images",
            f"The clients need {needed:,} images and there are {len(labels):,}, so some are "
            "shared.",
        )
        order = np.resize(order, needed)
    if kind == "shards":
        return _in_shards(order[labels[order].argsort(kind="stable")], clients, int(number), rng)
    if kind == "iid":
        return np.split(order, np.cumsum(sizes))[:-1] if sizes else np.array_split(order, clients)
    return _by_dirichlet(labels, order, clients, number, rng)


def _in_shards(by_label: Ints, clients: int, each: int, rng: np.random.Generator) -> list[Ints]:
    """Cut the images, sorted by label, into equal shards, and deal so many to each client."""
    if clients * each > by_label.size:
        raise InputError(
            f"{by_label.size:,} images are too few for {each} shards for each of {clients:,} "
            "clients. Ask for fewer shards or clients."
        )
    shards = np.array_split(by_label, clients * each)
    hands = rng.permutation(len(shards)).reshape(clients, each)
    return [np.concatenate([shards[at] for at in hand]) for hand in hands]


def _by_dirichlet(
    labels: Bytes, order: Ints, clients: int, alpha: float, rng: np.random.Generator
) -> list[Ints]:
    """Share out each label's images in proportions that are drawn for that label."""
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
