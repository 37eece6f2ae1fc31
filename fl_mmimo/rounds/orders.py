"""What a policy may ask of a client beyond taking part."""

import operator
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass, replace
from typing import SupportsIndex

from fl_mmimo.common import checks
from fl_mmimo.common.errors import InputError
from fl_mmimo.compression.costs import Rates, bits_per_value

MOST_SAMPLES = 10**12
_LINKS = ("downlink_bits_per_value", "uplink_bits_per_value")


@dataclass(frozen=True)
class Order:
    """A selection policy's instruction to one client. A policy returns it in place of a number.

    Example:
        >>> def short_turns(view):
        ...     return [Order(client, samples=64) for client in view.best(view.samples)]

    Args:
        client: The client's number.
        samples: The samples that it is to train on, once each. None leaves it its own epochs.
        batch: The samples of each of its steps. None leaves it its own batch size.
        downlink_bits_per_value: The bits for each of the model's values, under compression. None
            leaves the run's own.
        uplink_bits_per_value: The same for its update.

    Raises:
        InputError: If a figure is out of range.
    """

    client: int
    _: KW_ONLY
    samples: int | None = None
    batch: int | None = None
    downlink_bits_per_value: float | None = None
    uplink_bits_per_value: float | None = None

    def __post_init__(self) -> None:
        values = vars(self)
        values["client"] = checks.whole("An order's client", self.client, lowest=0)
        if self.samples is not None:
            values["samples"] = checks.whole("An order's samples", self.samples)
            checks.within("An order's samples", self.samples, 1, MOST_SAMPLES)
        if self.batch is not None:
            values["batch"] = checks.whole("An order's batch", self.batch)
        for name in _LINKS:
            if values[name] is not None:
                values[name] = bits_per_value(f"An order's {name}", values[name])

    def under(self, rates: Rates | None) -> "Order":
        """A copy with the run's own bits where this order names none.

        Args:
            rates: The run's bits a value on each link, or None without compression.
        """
        if rates is None:
            if self.downlink_bits_per_value or self.uplink_bits_per_value:
                raise InputError(
                    "The selection policy gives out bits, but compression is off. Pass "
                    "compression='auto' to the wrapper, or --compression auto to the example."
                )
            return self
        return replace(
            self,
            downlink_bits_per_value=self.downlink_bits_per_value or rates.downlink,
            uplink_bits_per_value=self.uplink_bits_per_value or rates.uplink,
        )


Choice = Iterable[SupportsIndex | Order]


def apart(choice: Choice) -> tuple[list[int], dict[int, Order]]:
    """A policy's clients by number, and the orders of those that have one."""
    entries = list(choice)
    orders = {each.client: each for each in entries if isinstance(each, Order)}
    clients = (each.client if isinstance(each, Order) else operator.index(each) for each in entries)
    return sorted(clients), orders
