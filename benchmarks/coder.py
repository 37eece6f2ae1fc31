"""The coder's size against the entropy on real updates, and its cycles a value."""

import argparse
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from fl_mmimo.compression import codec
from fl_mmimo.compression.costs import DECODING, ENCODING
from fl_mmimo.compression.decoding import decode
from fl_mmimo_mnist import data, network
from fl_mmimo_mnist.job import Training
from fl_mmimo_mnist.partition import split

BITS = (0.25, 0.5, 1, 2, 4, 8)
LARGE_LAYERS, LARGE_SHAPE = 20, (750, 750)  # 45 MB
Model = list[np.ndarray]


def trained(data_dir: Path | None, turns: int) -> list[tuple[Model, Model]]:
    """The example's model before and after every 25th turn of 128 samples."""
    found, model = data.load(data_dir, "mnist"), network.build("mlp", 0)
    parts, rng = split(found.train_labels, 20, "dirichlet:0.3", 0, None), np.random.default_rng(0)
    pairs = []
    for _ in range(turns):
        own = rng.choice(parts[rng.integers(20)], 128)
        batch = network.tensors(found.train_images[own], found.train_labels[own], found.dataset)
        before = [each.numpy().copy() for each in model.state_dict().values()]
        network.train(model, *batch, 1, Training(), rng)
        pairs.append((before, [each.numpy().copy() for each in model.state_dict().values()]))
    return pairs[::25]


def coded(model: Model, bits: float, before: Model | None = None) -> list[bytes]:
    """A model's payloads, or those of its update."""
    sources = before and [codec.Source(at, each, True) for at, each in enumerate(before)]
    return codec.Encoder(model, bits, sources).payloads(np.random.default_rng(0))


def entropy_bits(payloads: list[bytes], before: Model | None) -> float:
    """Of the rounded values, with a distribution for each array."""
    bits = 0.0
    for array, *_ in decode(payloads, before and [0 * each for each in before]):
        counts = np.unique(array, return_counts=True)[1]
        bits -= (counts * np.log2(counts / array.size)).sum()
    return bits


def least_s(work: Callable[[], object], repeats: int) -> float:
    """The processor time of the quickest try."""
    times_s = []
    for _ in range(repeats):
        start_s = time.process_time()
        work()
        times_s.append(time.process_time() - start_s)
    return min(times_s)


def coding_s(before: Model, after: Model, bits: float, repeats: int) -> tuple[float, float]:
    """A client's part: to decode the model, and to encode its update."""
    works = partial(decode, coded(before, bits)), partial(coded, after, bits, before)
    return least_s(works[0], repeats), least_s(works[1], repeats)


def main() -> None:
    """Print a line for each rate."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--clock-ghz", type=float, required=True, help="of this machine")
    parser.add_argument("--data-dir", type=Path)
    options, rng = parser.parse_args(), np.random.default_rng(0)
    pairs = trained(data.locate(options.data_dir, False, "mnist"), 300)
    values = sum(each.size for each in pairs[0][0])
    large = [rng.standard_normal(LARGE_SHAPE, np.float32) for _ in range(LARGE_LAYERS)]
    moved = [each + rng.laplace(0, 0.01, LARGE_SHAPE).astype(np.float32) for each in large]
    print("bits  sent  over entropy: update, model   decoding, charged  encoding, charged   45 MB")
    for bits in BITS:
        sizes = np.zeros((2, 2))
        for before, after in pairs:
            for row, source in enumerate((before, None)):
                payloads = coded(after, bits, source)
                sizes[row] += 8 * sum(map(len, payloads)), entropy_bits(payloads, source)
        times_s = np.median([coding_s(*pair, bits, 10) for pair in pairs], axis=0)
        decoding, encoding = times_s * options.clock_ghz * 1e9 / values
        update, model = sizes[:, 0] / sizes[:, 1]
        print(
            f"{bits:4} {sizes[0, 0] / len(pairs) / values:5.2f} {update:21.3f} {model:6.3f} "
            f"{decoding:10.1f} {DECODING.cycles(1, bits):8.1f} {encoding:9.1f} "
            f"{ENCODING.cycles(1, bits):8.1f}   "
            "{:.2f} s to decode, {:.2f} s to encode".format(*coding_s(large, moved, bits, 2))
        )


if __name__ == "__main__":
    main()
