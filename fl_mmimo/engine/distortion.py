"""How much compression has distorted each array, for run.json and for a note."""

from collections.abc import Mapping

import numpy as np

from fl_mmimo.compression.rounding import FINER_WHEN_SMALL
from fl_mmimo.model.notes import warn
from fl_mmimo.records.recorder import Recorder

FAR_BEYOND = 5.0  # times the other arrays' distortion
HARMLESS = 0.3  # weights bear this much, whatever the others get


def record(recorder: Recorder, link: str, found: Mapping[str, float]) -> None:
    """Keep each array's worst distortion on a link. Two digits spare run.json most rewrites."""
    stored = recorder.ledger.settings.get("distortion", {})
    earlier = stored.get(link, {})
    worst = {name: max(float(f"{new:.2g}"), earlier.get(name, 0)) for name, new in found.items()}
    recorder.note(distortion=stored | {link: earlier | worst})


def remark(found: Mapping[str, float], sizes: Mapping[str, int]) -> None:
    """Name the array of a download that has fared far worse than the others, if one has."""
    # Small arrays get finer steps by design, which says nothing of their values.
    shares = {name: own / sizes[name] ** FINER_WHEN_SMALL for name, own in found.items() if own}
    for name in sorted(shares, key=shares.__getitem__)[1:][-1:]:
        others = [other for other in shares if other != name]
        if found[name] > HARMLESS and shares[name] > FAR_BEYOND * np.median(
            [shares[o] for o in others]
        ):
            warn(
                f"Compression distorts the array {name!r} far more than the others. If its small "
                "values matter, list it in exact=[...].",
                f"Its error is {found[name]:.0%} of its typical value, and theirs "
                f"{np.median([found[other] for other in others]):.0%}.",
            )
