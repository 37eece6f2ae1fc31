"""Two hidden layers of 1,100, for ten times the MLP's parameters."""

from torch import nn

from fl_mmimo_mnist.models import mlp


def build(channels: int, side: int) -> nn.Module:
    """Build the wide MLP for square images of this side."""
    return mlp.build(channels, side, width=1100)
