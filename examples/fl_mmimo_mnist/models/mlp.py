"""Two hidden layers of 200."""

from torch import nn


def build(channels: int, side: int, width: int = 200) -> nn.Module:
    """Build the MLP for square images of this side."""
    return nn.Sequential(
        *(nn.Flatten(), nn.Linear(channels * side * side, width), nn.ReLU()),
        *(nn.Linear(width, width), nn.ReLU(), nn.Linear(width, 10)),
    )
