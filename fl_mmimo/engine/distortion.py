"""How much compression has distorted each array, for run.json and for a note."""

import math
from collections.abc import Mapping

import numpy as np

from fl_mmimo.compression import relative
from fl_mmimo.compression.decoding import Decoded
from fl_mmimo.compression.entropy import sample_of
from fl_mmimo.compression.frame import Mode
from fl_mmimo.compression.rounding import FINER_WHEN_SMALL
from fl_mmimo.model.notes import warn
from fl_mmimo.records.recorder import Recorder

FAR_BEYOND = 5.0  # times the other arrays' distortion
HARMLESS = 0.3  # weights bear this much, whatever the others get


def of_upload(decoded: Decoded) -> float:
    """An uploaded array's error over its typical value, from the step that it was rounded to."""
    if not decoded.step:
        return relative.ERROR * (decoded.mode is Mode.RELATIVE)
    sample = np.abs(sample_of(decoded.array.ravel(), 256).astype(float))
    return decoded.step / math.sqrt(6) / float(np.median(sample[sample > 0])) if sample.any() else 0


def record(recorder: Recorder, link: str, found: Mapping[str, float]) -> None:
    """Store each array's worst distortion on a link, to two digits so that it seldom changes."""
    stored = recorder.ledger.settings.get("distortion", {})
    earlier = stored.get(link, {})
    worst = {name: max(float(f"{new:.2g}"), earlier.get(name, 0)) for name, new in found.items()}
    recorder.note(distortion=stored | {link: earlier | worst})


def remark(found: Mapping[str, float], sizes: Mapping[str, int]) -> None:
    """Name the array of a download that has fared far worse than the others, if one has."""
    # Small arrays get finer steps by design, which says nothing of their values.
    shares = {name: own / sizes[name] ** FINER_WHEN_SMALL for name, own in found.items() if own}
    if len(shares) < 2:
        return
    *others, worst = sorted(shares, key=shares.__getitem__)
    usual_share = np.median([shares[other] for other in others])
    if found[worst] > HARMLESS and shares[worst] > FAR_BEYOND * usual_share:
        warn(
            f"Compression distorts the array {worst!r} far more than the others. If its small "
            "values matter, list it in exact=[...].",
            f"Its error is {found[worst]:.0%} of its typical value, and theirs "
            f"{np.median([found[other] for other in others]):.0%}.",
        )
