"""`wrap_client` does what the mods do, and changes nothing else."""

import copy
import inspect

import numpy as np
import pytest
from flwr.client import Client, NumPyClient
from flwr.clientapp import ClientApp
from flwr.common import GetPropertiesIns

from either_api import Server, train
from fl_mmimo import InputError, Scenario
from fl_mmimo_flower import compression_mod, meter_mod, meter_report, wrap_client
from toy_flower import Toy

MODEL = [np.random.default_rng(0).normal(size=(40, 50)).astype("f4")]


class Plain(NumPyClient):
    def fit(self, parameters, config):
        return parameters, 5, {}


def ledger_with(wrapping, mods):
    class Wrapping(Toy):
        def legacy_app(self, client_type=None):
            return ClientApp(wrapping(self.client_fn(client_type)), mods=self.mods)

    toy, server = Wrapping(4, mods=mods), Server(model=MODEL, evaluate=1.0)
    toy.metrics = lambda client: {"mmimo-flops": 4e7 * (1 + client)}
    options = {"compression": "auto", "scenario": Scenario()}
    return train("legacy", server, toy, 2, **options)


@pytest.mark.notes("no-metric")
@pytest.mark.parametrize("mods", [[], [meter_mod, compression_mod]], ids=["alone", "with the mods"])
def test_it_gives_the_ledger_of_the_mods(mods):
    wanted = ledger_with(lambda client_fn: client_fn, [meter_mod, compression_mod])
    assert ledger_with(wrap_client, mods).clients == wanted.clients
    assert {row["outcome"] for row in wanted.clients} == {"trained"}


def test_it_returns_the_same_kind_and_shares_the_attributes():
    def client_fn(cid: str):
        return Plain()

    assert inspect.signature(wrap_client(client_fn)) == inspect.signature(client_fn)
    assert isinstance(wrap_client(client_fn)("3"), NumPyClient)
    assert isinstance(wrap_client(Plain().to_client()), Client)
    (wrapped := wrap_client(own := Plain())).rate = 0.1
    assert (own.rate, copy.deepcopy(wrapped).rate) == (0.1, 0.1)
    assert wrapped.fit(MODEL, {})[1:] == (5, {})  # no report without a wrapper to take it
    with pytest.raises(NotImplementedError):
        wrapped.evaluate(MODEL, {})
    with pytest.raises(InputError, match="wrap_client takes"):
        wrap_client(3)


def test_who_a_wrapped_client_says_it_is():
    def who(client):
        answer = client.to_client().get_properties(GetPropertiesIns({meter_report.ROLL_CALL: True}))
        return meter_report.take(answer.properties).identity

    class Telling(Plain):
        def get_properties(self, config):
            return {"partition-id": 6}

    (numbered := Plain()).cid = "4"
    assert [who(wrap_client(each)) for each in (Plain(), numbered, Telling())] == [None, 4, 6]
    assert [who(wrap_client(numbered, **own)) for own in ({"partition": 0}, {"name": "a"})] == [
        0,
        "a",
    ]
    cids = ("3", "roof", "-1", "None", str(2**60))
    assert [who(wrap_client(lambda _: Plain())(cid)) for cid in cids] == [3, "roof", *[None] * 3]
