"""Every strategy that Flower ships, wrapped and bare, gives the same weights bit for bit."""

import inspect
import json

import flwr.server.strategy as legacy
import flwr.serverapp.strategy as message
import numpy as np
import pytest
from flwr.app import ArrayRecord
from flwr.client import Client
from flwr.client import mod as legacy_mods
from flwr.clientapp import mod as message_mods
from flwr.common import Code, FitRes, Parameters, Status, ndarrays_to_parameters

from fl_mmimo import InputError, Scenario
from fl_mmimo_flower import EnergyAware, LegacyEnergyAware
from toy_clients import first_model
from toy_flower import Toy

COHORT = 7
# The deadline is so short that every round has to be extended.
WRAPPING = {"on_infeasible": "extend", "scenario": Scenario(deadline_s=1e-4, local_epochs=1)}
ARGUMENTS = {
    "fraction_train": 0.6,
    "fraction_fit": 0.6,
    "fraction_evaluate": 0.0,
    "num_malicious_nodes": 1,
    "num_malicious_clients": 1,
    "num_nodes_to_select": 3,
    "client_learning_rate": 0.1,
    "proximal_mu": 0.1,
    "server_momentum": 0.5,
    "noise_multiplier": 0.1,
    "clipping_norm": 5.0,
    "clip_norm": 5.0,
    "num_sampled_clients": COHORT,
    "evaluate_fn": lambda *_: (1.0, {}),
    "clipped_count_stddev": 1.0,
}


def strategy_names(module):
    kinds = {name: getattr(module, name) for name in module.__all__}
    return [n for n, kind in kinds.items() if issubclass(kind, module.Strategy) and n != "Strategy"]


def build(module, name):
    offered = dict(ARGUMENTS, initial_parameters=ndarrays_to_parameters(first_model()))
    wanted = inspect.signature(getattr(module, name)).parameters
    if "strategy" in wanted:
        offered["strategy"] = build(module, "FedAvg")
    if name == "FedXgbCyclic" and module is message:
        offered["fraction_train"] = 1.0
    arguments = {key: value for key, value in offered.items() if key in wanted}
    if module is legacy and name.startswith("FedXgb"):
        arguments |= {"fraction_fit": 0.6, "fraction_evaluate": 0.0}
    if module is legacy and name == "Bulyan":
        arguments["to_keep"] = 0
    return getattr(module, name)(**arguments)


def mods_for(module, name):
    kind = "adaptiveclipping_mod" if "Adaptive" in name else "fixedclipping_mod"
    return [getattr(module, kind)] if "ClientSide" in name else []


def booster(client):
    trees = {"gbtree_model_param": {"num_trees": "1", "num_parallel_tree": "1"}}
    trees |= {"iteration_indptr": [0, 1], "tree_info": [0], "trees": [{"id": 0, "by": client}]}
    return json.dumps({"learner": {"gradient_booster": {"model": trees}}}).encode()


def in_client_order(strategy, hook, key):
    """Sums of floats depend on their order, and a bare strategy takes replies as they come."""
    original = getattr(strategy, hook)

    def ordered(server_round, replies, *rest):
        return original(server_round, sorted(replies, key=key), *rest)

    setattr(strategy, hook, ordered)
    return strategy


@pytest.mark.notes("float64", "no-metric")
@pytest.mark.parametrize("name", strategy_names(message))
def test_message_api(name):
    toy, model = Toy(mods=mods_for(message_mods, name)), None
    if "Xgb" in name:
        model = [np.zeros(0, np.uint8)]
        toy.update = lambda client, *_: [np.frombuffer(booster(client), np.uint8)]
    bare = in_client_order(
        build(message, name), "aggregate_train", lambda m: m.metadata.src_node_id
    )
    wrapped = EnergyAware(build(message, name), **WRAPPING)
    results = [toy.run(each, model=model).arrays for each in (bare, wrapped)]
    assert results[0]
    assert [a.data for a in results[0].values()] == [a.data for a in results[1].values()]
    assert results[0] != ArrayRecord(first_model())
    assert [row["trained"] for row in wrapped.ledger.rounds] == [
        1 if "Cyclic" in name else COHORT
    ] * 3


class RawClient(Client):
    """For the strategies whose tensors aren't serialised numpy arrays."""

    def __init__(self, client, tensors):
        self.client, self.tensors = client, tensors

    def get_parameters(self, ins):
        from flwr.common import GetParametersRes

        return GetParametersRes(Status(Code.OK, ""), Parameters(self.tensors(0), "raw"))

    def fit(self, ins):
        metrics = {"dpfedavg_norm_bit": True, "mmimo-flops": 1e6}
        return FitRes(
            Status(Code.OK, ""), Parameters(self.tensors(self.client), "raw"), 50, metrics
        )


RAW_TENSORS = {
    "FedAvgAndroid": lambda client: [np.full(9, client / 7, np.float32).tobytes()],
    "FedXgbBagging": lambda client: [booster(client)],
    "FedXgbCyclic": lambda client: [booster(client)],
    "DPFedAvgAdaptive": lambda client: ndarrays_to_parameters([np.full(9, client / 7)]).tensors,
}


@pytest.mark.notes("float64", "no-metric")
@pytest.mark.parametrize("name", [n for n in strategy_names(legacy) if n != "FedXgbNnAvg"])
def test_legacy_api(name):
    toy, tensors = Toy(mods=mods_for(legacy_mods, name)), RAW_TENSORS.get(name)
    client_type = tensors and (lambda client: RawClient(client, tensors))
    bare = in_client_order(build(legacy, name), "aggregate_fit", lambda pair: int(pair[0].cid))
    wrapped, models = LegacyEnergyAware(inner := build(legacy, name), **WRAPPING), []
    for strategy, watched in ((bare, bare), (wrapped, inner)):
        seen, evaluate = [], watched.evaluate
        watched.evaluate = lambda server_round, parameters, seen=seen, evaluate=evaluate: (
            seen.append(list(parameters.tensors)) or evaluate(server_round, parameters)
        )
        toy.run_legacy(strategy, client_type=client_type)
        models.append(seen)
    assert models[0] == models[1]
    assert models[0][-1] != models[0][0]
    assert [row["trained"] for row in wrapped.ledger.rounds] == [
        1 if "Cyclic" in name else COHORT
    ] * 3


def test_what_cannot_be_wrapped_faithfully_is_refused():
    with pytest.raises(InputError, match="FedXgbNnAvg"):
        LegacyEnergyAware(legacy.FedXgbNnAvg())
    private = "DifferentialPrivacyServerSideFixedClipping"
    for wrapper, module in ((EnergyAware, message), (LegacyEnergyAware, legacy)):
        with pytest.raises(InputError, match="extend"):
            wrapper(build(module, private), scenario="paper")
    with pytest.raises(InputError, match="full cohort"):
        Toy().run(EnergyAware(build(message, private), selection=lambda view: [0], **WRAPPING))
    with pytest.raises(InputError, match="picks its own clients"):
        Toy().run(EnergyAware(build(message, "FedXgbCyclic"), selection="random"))
    with pytest.raises(InputError, match="picks its own clients"):
        Toy().run_legacy(LegacyEnergyAware(build(legacy, "FedXgbCyclic"), selection="random"))
    with pytest.raises(InputError, match="use LegacyEnergyAware"):
        EnergyAware(legacy.FedAvg())
