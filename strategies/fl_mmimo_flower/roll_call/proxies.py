"""The roll call on the legacy API."""

from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

from flwr.common import GetPropertiesIns
from flwr.server.client_proxy import ClientProxy

from fl_mmimo_flower import meter_report, releases
from fl_mmimo_flower.coding_terms import ROLL_CALL as CODER
from fl_mmimo_flower.meter_report import ROLL_CALL, Report
from fl_mmimo_flower.reflection import callers_argument
from fl_mmimo_flower.roll_call import Answers, RollCall, of_simulation, patience_s, unwrapped

Proxies = Mapping[str, ClientProxy]


def on_proxies(proxies: Proxies) -> RollCall:
    """The roll call of these nodes, under whichever launcher has made their proxies."""
    any_proxy = next(iter(proxies.values()), None)
    if releases.is_simulated(unwrapped(grid := releases.grid_of(any_proxy))):
        return of_simulation(unwrapped(grid))
    if any_proxy is not None and releases.simulated_id(any_proxy) is not None:
        return RollCall(partial(_of_client_fn, proxies), is_simulated=True)
    return RollCall(partial(_identities, proxies), False, grid, tells_why=False)


def have_coder(proxies: Proxies) -> list[bool]:
    """Whether each node that answers can decode."""
    return [CODER in properties for properties in _properties(proxies, CODER).values()]


def round_timeout_s() -> float | None:
    """The server's `round_timeout`, which Flower doesn't tell a strategy."""
    found: float | None = callers_argument("flwr.server.server", "timeout")
    return found


def _of_client_fn(proxies: Proxies, nodes: Sequence[str]) -> Answers:
    ids = {node: releases.simulated_id(proxies[node]) for node in nodes}
    found = {node: meter_report.identity_of(each) for node, each in ids.items()}
    return {n: Report(str(ids[n])) if r.identity is None else r for n, r in found.items()}


def _identities(proxies: Proxies, nodes: Sequence[str]) -> Answers:
    found = _properties({node: proxies[node] for node in nodes}, ROLL_CALL)
    return {
        node: meter_report.take(each) or meter_report.identity_in(each)
        for node, each in found.items()
    }


def _properties(proxies: Proxies, question: str) -> dict[str, dict[str, Any]]:
    order, wait_s = GetPropertiesIns({question: True}), patience_s(round_timeout_s())
    with ThreadPoolExecutor() as pool:
        calls = {
            node: pool.submit(releases.call, proxy.get_properties, order, wait_s, 0)
            for node, proxy in proxies.items()
        }
    return {n: dict(call.result().properties) for n, call in calls.items() if not call.exception()}
