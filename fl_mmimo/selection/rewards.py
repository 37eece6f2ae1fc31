"""The statistical reward of Oort and its kin: samples times loss."""

import numpy as np

from fl_mmimo.physics.problem import Floats
from fl_mmimo.selection.view import SelectionView


def rewards(view: SelectionView) -> tuple[Floats, Floats]:
    """Every client's reward, NaN if never chosen; and the last cohort's, NaN for a lost turn.

    A client whose last turn was lost has the mean reward of that round.
    """
    state, reward = view.state, view.samples * view.loss_rms
    last = np.array(state.get("cohort", []), dtype=int)
    fresh = np.where(view.times_trained[last] > state.get("turns", []), reward[last], np.nan)
    usual = mean_of(reward, 1.0)
    lost = {client: value for client, value in state.get("lost", []) if client not in last}
    lost |= dict.fromkeys(last[np.isnan(fresh)].tolist(), mean_of(fresh, usual))
    state["lost"] = list(lost.items())
    reward[list(lost)] = list(lost.values())
    return np.where((view.wait < view.round) & np.isnan(reward), usual, reward), fresh


def note_cohort(view: SelectionView, cohort: list[int]) -> list[int]:
    """Return the cohort, and store it so that the next round can tell whose turn was lost."""
    view.state.update(cohort=cohort, turns=view.times_trained[cohort].tolist())
    return cohort


def mean_of(values: Floats, otherwise: float) -> float:
    """The mean of the values that aren't NaN, or `otherwise` if there are none."""
    known = values[~np.isnan(values)]
    return float(known.mean()) if known.size else otherwise
