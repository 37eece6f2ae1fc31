"""Two convolutions and a hidden layer."""

from torch import nn


def build(channels: int, side: int) -> nn.Module:
    """Build the CNN for square images of this side."""
    left = ((side - 4) // 2 - 4) // 2
    return nn.Sequential(
        *(nn.Conv2d(channels, 8, 5), nn.MaxPool2d(2), nn.ReLU()),
        *(nn.Conv2d(8, 16, 5), nn.MaxPool2d(2), nn.ReLU(), nn.Flatten()),
        *(nn.Linear(16 * left * left, 64), nn.ReLU(), nn.Linear(64, 10)),
    )
