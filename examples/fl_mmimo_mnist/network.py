"""How a network is built, trained and tested."""

import importlib
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torch.utils.flop_counter import FlopCounterMode

from fl_mmimo.cell.devices import CYCLES_PER_PARAMETER, FLOPS_PER_CYCLE
from fl_mmimo.physics.problem import Floats
from fl_mmimo_mnist import models
from fl_mmimo_mnist.datasets.description import Bytes, Dataset
from fl_mmimo_mnist.job import Training

Shape = tuple[int, ...]  # of one image
TEST_BATCH = 1000


def build(model: str, seed: int, shape: Shape = (1, 28, 28)) -> nn.Module:
    """The network with its first weights."""
    torch.set_num_threads(1)  # sums then run in one order, on every engine
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed % 2**63)
        network: nn.Module = importlib.import_module(f"{models.__name__}.{model}").build(*shape[:2])
    return network


def is_dense(network: nn.Module) -> bool:
    """Whether all the network's weights are in linear layers."""
    weighted = (each for each in network.modules() if list(each.parameters(recurse=False)))
    return all(isinstance(each, nn.Linear) for each in weighted)


def dense_cycles_per_sample(network: nn.Module) -> float:
    """The cycles of training a dense network on one sample, which uses each weight once."""
    return CYCLES_PER_PARAMETER * sum(each.numel() for each in network.parameters())


def counted_cycles_per_sample(network: nn.Module, shape: Shape = (1, 28, 28)) -> float:
    """The cycles of training any network on one sample, from torch's count of its FLOPs."""
    with FlopCounterMode(display=False) as counter:
        network(torch.zeros(1, *shape))
    return 3 * int(counter.get_total_flops()) / FLOPS_PER_CYCLE  # backward is two forward passes


def cycles_per_sample(network: nn.Module, shape: Shape) -> float:
    """The cycles of training on one sample, by the rule for dense networks or else by a count."""
    if is_dense(network):
        return dense_cycles_per_sample(network)
    return counted_cycles_per_sample(network, shape)


def work_of(network: nn.Module, images: Tensor, epochs: int, batch_size: int) -> dict[str, Any]:
    """A turn's samples, activations and parameter updates."""
    parameters, count = sum(each.numel() for each in network.parameters()), epochs * len(images)
    return {
        "trained_samples": count,
        "activations": count * activations_per_sample(network, images.shape[1:]),
        "parameter_updates": parameters * epochs * math.ceil(len(images) / batch_size),
    }


def activations_per_sample(network: nn.Module, shape: Shape) -> int:
    """The outputs of the network's dense layers and convolutions for one image."""
    sizes: list[int] = []
    layers = (each for each in network.modules() if isinstance(each, nn.Linear | nn.Conv2d))
    hooks = [
        each.register_forward_hook(lambda *seen: sizes.append(seen[2].numel())) for each in layers
    ]
    with torch.no_grad():
        network(torch.zeros(1, *shape))
    for hook in hooks:
        hook.remove()
    return sum(sizes)


def tensors(images: Bytes, labels: Bytes, dataset: Dataset) -> tuple[Tensor, Tensor]:
    """Standardised images and their labels."""
    pixels = torch.tensor(images, dtype=torch.float32) / 255 - dataset.pixel_mean
    return pixels / dataset.pixel_spread, torch.tensor(labels, dtype=torch.long)


def train(
    network: nn.Module,
    images: Tensor,
    labels: Tensor,
    epochs: int,
    how: Training,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """Train by SGD. Returns the mean and the root mean square of the samples' losses on the way."""
    parameters, losses = list(network.parameters()), []
    velocities = [torch.zeros_like(each) for each in parameters] if how.momentum else []
    for _ in range(epochs):
        for batch in torch.from_numpy(rng.permutation(len(labels))).split(how.batch_size):
            loss = cross_entropy(network(images[batch]), labels[batch], reduction="none")
            gradients = torch.autograd.grad(loss.mean(), parameters)
            with torch.no_grad():  # torch.optim would add seconds of imports to each process
                for velocity, gradient in zip(velocities, gradients, strict=False):
                    velocity.mul_(how.momentum).add_(gradient)
                for parameter, step in zip(parameters, velocities or gradients, strict=True):
                    parameter.sub_(step, alpha=how.learning_rate)
            losses.append(loss.detach())
    seen = torch.cat(losses)
    return seen.mean().item(), seen.square().mean().sqrt().item()


@torch.inference_mode()
def _scores(network: nn.Module, images: Tensor) -> Tensor:
    return torch.cat([network(batch) for batch in images.split(TEST_BATCH)])


def test(network: nn.Module, images: Tensor, labels: Tensor) -> tuple[float, float]:
    """Mean loss and accuracy."""
    scores = _scores(network, images)
    correct = int((scores.argmax(dim=1) == labels).sum())
    return cross_entropy(scores, labels).item(), correct / len(labels)


def accuracy_by_label(network: nn.Module, images: Tensor, labels: Tensor) -> Floats:
    """The accuracy on the images of each label."""
    is_right = _scores(network, images).argmax(dim=1) == labels
    return np.bincount(labels.numpy(), is_right.numpy()) / np.bincount(labels.numpy())
