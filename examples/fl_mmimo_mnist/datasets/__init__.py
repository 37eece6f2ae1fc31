"""The data sets. Each is a file here, and a line below."""

from fl_mmimo_mnist.datasets import cifar10, fashion_mnist, mnist

DATASETS = {
    "mnist": mnist.DATASET,
    "fashion-mnist": fashion_mnist.DATASET,
    "cifar10": cifar10.DATASET,
}
