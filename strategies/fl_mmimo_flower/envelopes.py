"""One interface to the messages and replies of both of Flower's APIs."""

from collections.abc import Mapping
from typing import Any, Protocol

from fl_mmimo.compression.client import Arrays, Payloads, Place
from fl_mmimo.engine.coding import Offer, Payload
from fl_mmimo.rounds.replies import Answer
from fl_mmimo_flower.meter_report import Report


class Outgoing(Protocol):
    """A message that the strategy has written."""

    node: Any
    offer: Offer

    def completed(self, config: Mapping[str, float | str], payloads: Payloads | None) -> Any:
        """The message for Flower, with these entries in its config and these coded arrays."""


class Incoming(Protocol):
    """A reply, from which the meter's report has been taken out."""

    node: Any
    report: Report | None
    answer: Answer | None  # None if the reply is an error
    other_bits: float  # of what it holds beside its arrays

    def holds_update(self, needs_arrays: bool) -> bool:
        """Whether the reply has anything to aggregate."""

    def arrays(self) -> tuple[dict[Place, Payload], Arrays]:
        """Its coded arrays, and those that the coder takes but that came as they are."""

    def restore(self, arrays: Arrays) -> None:
        """Put these decoded arrays in the place of its coded ones."""
