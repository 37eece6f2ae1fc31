"""The remedies that notes name. They depend on the kind of program that the user has."""

from typing import NamedTuple


class Advice(NamedTuple):
    """The remedies for one kind of program, as parts of sentences without a capital or a stop."""

    meter: str  # what the user knows the meter as
    measure: str  # how to switch the meter on
    report_flops: str  # how a client reports its own count of FLOPs
    report_held: str  # how it reports the size of its data
    obey: str  # how it obeys an order of samples
