"""A policy of your own against three baselines, each tuned, on a task that needs no download."""

import numpy as np

import fl_mmimo

# The data: ten noisy classes in 64 dimensions. Clients differ in their size and their mix of them.
rng = np.random.default_rng(0)
CENTRES = 0.42 * rng.standard_normal((10, 64))
LABELS = [rng.choice(10, size, p=rng.dirichlet([0.5] * 10)) for size in rng.integers(40, 400, 40)]
LABELS.append(rng.integers(10, size=2000))
*CLIENTS, TEST = ((CENTRES[own] + rng.standard_normal((own.size, 64)), own) for own in LABELS)


def trained(weights, inputs, labels, lr):
    """The model: softmax regression, after one epoch in batches of 20."""
    for x, y in zip(*(np.array_split(a, len(labels) // 20) for a in (inputs, labels)), strict=True):
        odds = np.exp(x @ weights - (x @ weights).max(axis=1, keepdims=True))
        weights -= lr * x.T @ (odds / odds.sum(axis=1, keepdims=True) - np.eye(10)[y]) / len(y)
    return weights


def train(run, lr=0.1, cohort_size=4):
    """FedAvg until the run stops."""
    weights = np.zeros((64, 10), np.float32)
    while not run.stopped:
        for turn in (this := run.round(weights, cohort_size=cohort_size)):
            inputs, labels = CLIENTS[turn.client]
            new = trained(turn.model, inputs, labels, lr)
            turn.upload(new, samples=len(labels), flops=4 * new.size * len(labels))
        weights = this.next_model
        this.report(np.mean((TEST[0] @ weights).argmax(axis=1) == TEST[1]))


def data_for_the_joules(view):
    return view.best(view.samples * view.wait / view.own_energy_j)


if __name__ == "__main__":
    contenders = {name: {"selection": name} for name in ("random", "round-robin", "best-channel")}
    result = fl_mmimo.study(
        train,
        len(CLIENTS),
        contenders | {"mine": {"selection": data_for_the_joules}},
        tune={"lr": [0.01, 0.03, 0.1, 0.3, 1, 3, 10], "cohort_size": [1, 2, 4, 8]},
        target_accuracy=0.88, most_rounds=200, scenario="measured-phones", out="runs/own-study",
        samples=[len(labels) for _, labels in CLIENTS],
    )  # fmt: skip
    print(result)
    result.plot("runs/own-study/accuracy.pdf")
