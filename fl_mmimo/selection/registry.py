"""Find a policy by its name: a built-in one with its settings, or module:function."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

from fl_mmimo.common import checks, user_code
from fl_mmimo.common.errors import InputError, unknown_name
from fl_mmimo.common.settings_text import settings_in
from fl_mmimo.inputs.scenario_file import parse_value
from fl_mmimo.rounds.orders import Choice
from fl_mmimo.selection import oort, schedulers
from fl_mmimo.selection.adaptive import adaptive
from fl_mmimo.selection.energy_aware import energy_aware
from fl_mmimo.selection.joint import joint
from fl_mmimo.selection.view import Policy

POLICIES: dict[str, Callable[..., Choice]] = {
    "random": schedulers.uniform,
    "round-robin": schedulers.round_robin,
    "best-channel": schedulers.best_channel,
    "proportional-fair": schedulers.proportional_fair,
    "age": schedulers.age,
    "fedcs": schedulers.fedcs,
    "power-of-choice": schedulers.power_of_choice,
    "oort": oort.oort,
    "eafl": oort.eafl,
    "lyapunov": schedulers.lyapunov,
    "one-line": schedulers.one_line,
    "energy-aware": energy_aware,
    "fixed-pool": schedulers.fixed_pool,
    "joint": joint,
    "adaptive": adaptive,
}
_SHARES = ("step", "share", "utility_share", "fairness", "breadth")


def load_policy(selection: str | Policy) -> tuple[str, Policy, str | None]:
    """The name under which results show it, the policy, and the digest of a user's source."""
    if not callable(selection):
        text = str(selection)
        name, _, rest = text.rpartition(":") if ":" in text else (text, "", "")
        if name in POLICIES and (not rest or "=" in rest):
            return text, partial(POLICIES[name], **_settings(name, rest)), None
        if not rest or "=" in rest:
            error = unknown_name("selection policy", name, POLICIES)
            raise InputError(f"{error} Or give your own as file.py:function.")
    return user_code.load("selection policy", selection)


def gives_out_bits(policy: Policy | None) -> bool:
    """Whether this is a built-in policy that switches compression on."""
    if isinstance(policy, partial):
        return policy.func in (joint, adaptive) and bool(policy.keywords.get("bits", True))
    return policy in (joint, adaptive)


def reads_updates(policy: Policy | None) -> bool:
    """Whether a round's updates must be measured for this policy, as for any of a user's."""
    function = policy.func if isinstance(policy, partial) else policy
    return function is adaptive or (policy is not None and function not in POLICIES.values())


def _settings(name: str, text: str) -> dict[str, Any]:
    defaults = dict(list(inspect.signature(POLICIES[name]).parameters.items())[1:])
    settings: dict[str, Any] = {}
    if name in ("oort", "eafl"):  # stored runs are named so
        text = text.replace("fedscale=true", "")
    for key, typed in settings_in(text, f"the policy {name}", defaults).items():
        value = parse_value(typed)
        if isinstance(defaults[key].default, bool):
            settings[key] = checks.flag(key, value)
        elif key in ("batch", "samples"):
            settings[key] = checks.whole(key, value)
        elif key in _SHARES:
            settings[key] = checks.within(key, value, 0, 1)
        else:
            settings[key] = checks.positive(key, value)
    return settings
