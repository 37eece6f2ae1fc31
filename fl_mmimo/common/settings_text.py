"""A built-in choice with its settings, written as in "muon:rate=0.1,beta=0.8"."""

from collections.abc import Iterable

from fl_mmimo.common.errors import InputError, unknown_name


def settings_in(text: str, name: str, known: Iterable[str]) -> dict[str, str]:
    """The settings that follow the colon after `name`, with their values as typed."""
    known, entries = list(known), (each.partition("=") for each in text.split(",") if each.strip())
    found = {key.strip(): value.strip() for key, _, value in entries}
    for key in (key for key in found if key not in known):
        if not known:
            raise InputError(f"{name} has no settings. Leave out {key!r}.")
        raise unknown_name(f"setting of {name}", key, known)
    return found
