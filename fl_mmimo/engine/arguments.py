"""What the arguments mean that `Run` and both Flower wrappers take. Their help quotes this."""

import inspect
import textwrap

from fl_mmimo.model.keys import Class

_ARGUMENTS = """\
design: "sync", "async", "sb" (session-based), "fdma" or "tdma"; a list of them, of which
    the first leads; or "all" for the first three and the paper's heuristics.
method: The allocator: "newton", "sca", "heuristic", or a function of your own.
scenario: The cell, as a `Scenario`, a TOML file or a shipped name. None stands for the
    paper's cell with phones, and a deadline that fits the first round.
selection: The policy that chooses each cohort: a name, or a function of a `SelectionView`.
seed: Decides the clients' places and channels, the policy's draws and the rounding. It doesn't
    seed your own sampling of cohorts; selection="random" is seeded.
out: The run folder. Without one, the record is kept only in `ledger`.
overwrite: Whether to replace a run that is in `out` already.
on_infeasible: What becomes of a cohort that can't meet the deadline: "drop" its slowest
    clients, "extend" the round, or "raise" an error.
clients: A table of the clients' channels and devices, or its path. Without one, the seed
    places them.
samples: The samples that each client holds, which win over what it replies.
accuracy_key: The name of the metric that stands for quality. None finds "accuracy" or "acc",
    also after `eval_`, `test_`, `centralized_`, `central_`, `global_` or `server_`.
loss_key: The name of the metric that policies see as the loss. None finds "train_loss", "loss"
    or "eval_loss".
charge_evaluation: Whether clients pay for federated evaluation too.
energy_budget_j: Stop after the round in which the run has spent so many joules.
target_accuracy: Stop after the round that reaches this accuracy.
hold: The number of evaluations in a row whose mean must reach the target.
compression: "auto", or the bits a value, to compress models and updates.
exact: Names, patterns such as `*.mean`, or positions of arrays that travel unrounded."""


def with_run_arguments(kind: Class) -> Class:
    """Put the shared arguments into a class's docstring, in the place of the line `<arguments>`."""
    text = textwrap.indent(_ARGUMENTS, " " * 4)
    kind.__doc__ = inspect.cleandoc(kind.__doc__ or "").replace("    <arguments>", text)
    return kind
