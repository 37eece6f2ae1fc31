"""The session-based design: clients leave the downlink, and join the uplink, one by one."""

from types import MappingProxyType

from fl_mmimo.allocation.designs.asynchronous import Asynchronous
from fl_mmimo.allocation.designs.design import OWN, Design


class SessionBased(Asynchronous):
    """The design `sb`: as `async`, with new beams and powers whenever a client leaves or joins."""

    name, title, colour = "sb", "Session-based", "#009E73"
    has_orders = True
    most_clients = MappingProxyType({"newton": 200, "heuristic": 200, "sca": 15, OWN: 200})

    @property
    def stand_in(self) -> Design:
        return Asynchronous()
