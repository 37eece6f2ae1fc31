"""Two hidden layers of 200."""

from torch import nn


def build(channels: int, side: int) -> nn.Module:
    """Build the MLP for square images of this side."""
    return nn.Sequential(
        *(nn.Flatten(), nn.Linear(channels * side * side, 200), nn.ReLU()),
        *(nn.Linear(200, 200), nn.ReLU(), nn.Linear(200, 10)),
    )
