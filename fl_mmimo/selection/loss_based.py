"""Power-of-Choice, which favours clients with a high loss. docs/selection.md has its source."""

import numpy as np

from fl_mmimo.model.errors import InputError
from fl_mmimo.rounds.view import SelectionView


def power_of_choice(view: SelectionView, pool: float = 2.0, fresh: bool = True) -> list[int]:
    """Draw `pool` times K clients in proportion to their data, and keep the highest losses."""
    weights = np.maximum(view.samples[view.candidates], 1e-9)
    count = min(max(round(pool * view.cohort_size), 1), weights.size)
    drawn = view.rng.choice(view.candidates, count, replace=False, p=weights / weights.sum())
    if fresh:
        loss = view.ask_losses(drawn)
        # Later on, weak batteries can explain a silence.
        view.state["answered"] = view.state.get("answered", False) or not np.isnan(loss).all()
        if not view.state["answered"] and count > 1:
            raise InputError(
                "power-of-choice asked clients for their losses and got none. Give the clients an "
                "evaluate handler that reports 'loss', or use power-of-choice:fresh=false."
            )
        loss = np.nan_to_num(loss, nan=-np.inf)
    else:
        require_losses(view, "power-of-choice")
        loss = np.nan_to_num(view.loss[drawn], nan=np.inf)
    chosen: list[int] = drawn[(-loss).argsort(kind="stable")][: view.cohort_size].tolist()
    return chosen


def require_losses(view: SelectionView, name: str) -> None:
    """Refuse to go on if replies have come, and none had a loss."""
    if view.times_trained.any() and np.isnan(view.loss).all():
        raise InputError(
            f"The policy {name} needs each client's training loss, and the replies hold none. "
            "Report it as 'train_loss' or as upload's loss=, or name your metric with loss_key."
        )
