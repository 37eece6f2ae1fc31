"""Check what a selection policy returns, and what it leaves in its memory."""

import json
from typing import Any

from fl_mmimo.model.errors import InputError
from fl_mmimo.rounds.orders import Order, apart
from fl_mmimo.rounds.view import SelectionView


def checked_state(name: str, state: dict[str, Any]) -> dict[str, Any]:
    """The policy's memory by way of JSON, so that a resumed run sees it as any other does."""
    try:
        copy: dict[str, Any] = json.loads(json.dumps(state))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The selection policy {name!r} left something in view.state that isn't JSON "
            f"({error}). Store arrays with .tolist()."
        ) from None
    return copy


def checked_choice(
    name: str, choice: Any, view: SelectionView
) -> tuple[list[int], dict[int, Order]]:
    """The cohort and the orders that a policy returned, unless they are invalid."""

    def invalid(problem: str) -> InputError:
        return InputError(
            f"The selection policy {name!r} {problem} in round {view.round}. It must return 1 to "
            f"{view.cohort_size} different clients from view.candidates."
        )

    try:
        entries = list(choice)
        cohort, orders = apart(entries)
    except TypeError:
        raise invalid(f"returned {choice!r:.60}, not a list of whole numbers or orders,") from None
    if any(isinstance(entry, bool) for entry in entries):
        raise invalid("returned a mask")
    if not 1 <= len(cohort) <= view.cohort_size:
        raise invalid(f"chose {len(cohort)} clients")
    if len(set(cohort)) < len(cohort):
        raise invalid("chose a client twice")
    for client in cohort:
        if not (0 <= client < view.available.size and view.available[client]):
            raise invalid(f"chose client {client}, which isn't available,")
    return cohort, orders
