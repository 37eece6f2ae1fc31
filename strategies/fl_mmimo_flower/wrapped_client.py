"""Metering and compression for a legacy client, under a launcher that takes no mods."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar, cast

from flwr.client import Client, NumPyClient
from flwr.common import (
    Code,
    EvaluateIns,
    FitIns,
    FitRes,
    GetPropertiesIns,
    GetPropertiesRes,
    Status,
    ndarrays_to_parameters,
    parameters_to_ndarrays,
)

from fl_mmimo.common import checks
from fl_mmimo.common.errors import InputError
from fl_mmimo.compression import client as coder
from fl_mmimo.meter.metering import Meter, unmetered
from fl_mmimo_flower import coding_terms, instructions, releases
from fl_mmimo_flower.meter_report import KEY, ROLL_CALL, WRAPPED, Report, identity_in, identity_of

Wrapped = TypeVar("Wrapped")


def wrap_client(
    client: Wrapped, *, partition: int | None = None, name: str | None = None
) -> Wrapped:
    """Give a legacy client the meter, its identity and compression, on any release of Flower.

    Example:
        >>> from flwr.client import NumPyClient
        >>> isinstance(wrap_client(NumPyClient(), partition=3), NumPyClient)
        True

    Args:
        client: A `Client`, a `NumPyClient`, or a `client_fn` that returns one.
        partition: The client's number under `start_server`. The default is what `client_fn` is
            called with, or else the client's property or attribute `partition_id` or `cid`.
        name: Its name in the client table, in place of a number.

    Returns:
        The same kind of thing as `client`. Its other attributes are reachable through that.

    Raises:
        InputError: If `client` is none of the three.
    """
    number = None if partition is None else checks.whole("partition", partition, lowest=0)
    stated = Report(None if name is None else str(name), number)
    if not callable(client) or isinstance(client, Client | NumPyClient):
        return cast(Wrapped, _wrapped(client, stated))

    @functools.wraps(client, updated=())  # Flower reads the signature
    def client_fn(*args: Any, **kwargs: Any) -> Any:
        given: Any = next(iter((*args, *kwargs.values())), None)
        passed = (
            identity_in(given.node_config) if hasattr(given, "node_config") else identity_of(given)
        )
        return _wrapped(client(*args, **kwargs), stated if stated.identity is not None else passed)

    return cast(Wrapped, client_fn)


class _Delegating:
    """Passes on to the user's client whatever it doesn't have itself."""

    _own: Any

    def __getattr__(self, name: str) -> Any:
        if "_own" not in vars(self):  # while a copy is being made
            raise AttributeError(name)
        return getattr(self._own, name)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self._own, name, value)


class WrappedClient(_Delegating, Client):
    """A `Client` that meters and decodes for another."""

    _client: Any
    _identity: Report

    def __init__(self, own: Any, identity: Report) -> None:
        client = releases.as_client(own)
        state = releases.state_methods(client)
        vars(self).update(state, _own=own, _client=client, _identity=identity)

    def get_parameters(self, ins: Any) -> Any:
        return self._client.get_parameters(ins)

    def get_properties(self, ins: GetPropertiesIns) -> Any:
        if coding_terms.ROLL_CALL in ins.config:
            return GetPropertiesRes(Status(Code.OK, ""), {coding_terms.ROLL_CALL: True})
        if ROLL_CALL in ins.config:
            return GetPropertiesRes(Status(Code.OK, ""), {KEY: self._who().text()})
        return self._client.get_properties(ins)

    def fit(self, ins: FitIns) -> Any:
        if (own_terms := coding_terms.in_config(ins.config)) is None:
            return self._metered(self._client.fit, ins)
        with unmetered():
            if coded := instructions.payloads_in(ins.parameters):
                received = coder.decode_model(coded)
                model = instructions.plain_parameters(received.arrays)
            else:
                model = ins.parameters
                received = coder.Received(instructions.plain_arrays(model))
        result: FitRes = self._metered(
            self._client.fit, FitIns(model, coding_terms.removed(ins.config))
        )
        with unmetered():
            update = instructions.plain_arrays(result.parameters)
            payloads = coder.encode_update(update, received, own_terms)
        return (
            replace(result, parameters=instructions.coded_parameters(payloads, as_arrays=True))
            if payloads
            else result
        )

    def evaluate(self, ins: EvaluateIns) -> Any:
        return self._metered(self._client.evaluate, ins)

    def _metered(self, method: Callable[[Any], Any], ins: FitIns | EvaluateIns) -> Any:
        if WRAPPED not in ins.config:  # no wrapper would take the report out again
            return method(ins)
        with Meter() as meter:
            result = method(ins)
        report = self._identity._replace(reading=meter.work)
        return replace(result, metrics={**result.metrics, KEY: report.text()})

    def _who(self) -> Report:
        if self._identity.identity is not None:
            return self._identity
        found = identity_in(self._client.get_properties(GetPropertiesIns({})).properties)
        own = getattr(self._own, "numpy_client", self._own)
        attributes = {key: getattr(own, key, None) for key in ("partition_id", "cid")}
        return found if found.identity is not None else identity_in(attributes)


class WrappedNumPyClient(_Delegating, NumPyClient):
    """A `WrappedClient` in the form of a `NumPyClient`, which old launchers ask for."""

    _client: WrappedClient

    def __init__(self, own: NumPyClient, identity: Report) -> None:
        state = releases.state_methods(own)
        vars(self).update(state, _own=own, _client=WrappedClient(own, identity))

    def to_client(self) -> Client:
        return self._client

    def get_parameters(self, config: Any) -> Any:
        return self._own.get_parameters(config=config)

    def get_properties(self, config: Any) -> Any:
        return self._client.get_properties(GetPropertiesIns(config)).properties

    def fit(self, parameters: Any, config: Any) -> Any:
        result = _succeeded(self._client.fit(FitIns(ndarrays_to_parameters(parameters), config)))
        return parameters_to_ndarrays(result.parameters), result.num_examples, result.metrics

    def evaluate(self, parameters: Any, config: Any) -> Any:
        ins = EvaluateIns(ndarrays_to_parameters(parameters), config)
        result = _succeeded(self._client.evaluate(ins))
        return result.loss, result.num_examples, result.metrics


def _wrapped(client: Any, identity: Report) -> Client | NumPyClient:
    if isinstance(client, NumPyClient):
        return WrappedNumPyClient(client, identity)
    if isinstance(client, Client):
        return WrappedClient(client, identity)
    raise InputError(
        f"wrap_client takes a Client, a NumPyClient or a client_fn that returns one, not "
        f"{client!r:.60}. For a ClientApp, use the mods meter_mod and compression_mod."
    )


def _succeeded(result: Any) -> Any:
    if result.status.code != Code.OK:
        raise NotImplementedError(result.status.message)
    return result
