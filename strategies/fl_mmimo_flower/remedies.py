"""The remedies that errors name, for a launcher that takes mods and for one that doesn't."""

from typing import NamedTuple

from fl_mmimo.rounds.replies import Advice


class Remedies(NamedTuple):
    """The remedies for one kind of launcher, as parts of sentences without a capital or a stop."""

    on_work: Advice
    identify: str  # how a node comes to say who it is
    identify_sooner: str  # if it has said so only when it trained
    decode: str  # a whole sentence, on how a client gets the coder


_ON_WORK = Advice(
    meter="meter_mod",
    measure="add fl_mmimo_flower.meter_mod to the ClientApp's mods",
    order="its config's 'mmimo-samples'",
    in_metrics=True,
)
_WRAP = "wrap your client or client_fn in fl_mmimo_flower.wrap_client"

WITH_MODS = Remedies(
    _ON_WORK,
    identify="add meter_mod to the ClientApp, and a name or partition-id to each node's config",
    identify_sooner="give meter_mod to ClientApp(mods=[...]) itself, as the first mod",
    decode="Add fl_mmimo_flower.compression_mod to the mods, before any that reads arrays.",
)
WITHOUT_MODS = Remedies(
    _ON_WORK._replace(meter="wrap_client", measure=_WRAP),
    identify="start each as fl_mmimo_flower.wrap_client(client, partition=...), or with name=...",
    identify_sooner="apply wrap_client outermost",
    decode=f"{_WRAP.capitalize()}.",
)
