"""Zalando's pictures of clothes, in MNIST's format."""

from functools import partial

from fl_mmimo_mnist.datasets import idx
from fl_mmimo_mnist.datasets.description import Dataset

DATASET = Dataset(
    title="Fashion-MNIST",
    read=partial(idx.read, ("FashionMNIST/raw", "fashion-mnist", "fashion")),
    digest="ca3ab2a37f845e1b",
    torchvision_class="FashionMNIST",
    download_folder="FashionMNIST",
    pixel_mean=0.2860,
    pixel_spread=0.3530,
    target_accuracy=0.83,
)
