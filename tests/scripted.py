"""A run of the toy app whose central accuracy follows a script."""

from flwr.app import MetricRecord
from flwr.serverapp.strategy import FedAvg

from fl_mmimo import Scenario
from fl_mmimo_flower import EnergyAware
from toy_flower import Toy


def scripted(out, accuracies, design="async", fraction=0.25, **options):
    """None skips a round's evaluation."""

    def evaluate(round_, _):
        accuracy = [None, *accuracies][round_]
        return None if accuracy is None else MetricRecord({"accuracy": accuracy})

    inner = FedAvg(fraction_train=fraction, fraction_evaluate=0.0)
    options = {"scenario": Scenario(), "selection": "random"} | options
    strategy = EnergyAware(inner, design, out=out, **options)
    Toy().run(strategy, len(accuracies), evaluate_fn=evaluate)
    return strategy.ledger
