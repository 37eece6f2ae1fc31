"""Read the keys of a scenario from TOML."""

import tomllib
from os import PathLike
from pathlib import Path
from typing import Any

from fl_mmimo.common.errors import InputError, unknown_name
from fl_mmimo.inputs import text_file

FORMAT = 1
MAX_BYTES = 1_000_000
TABLES = ("cell", "radio", "link", "devices", "modem", "circuits")
SHIPPED = Path(__file__).parent.parent / "scenarios"


def read(source: str | PathLike[str]) -> dict[str, Any]:
    """The keys of a file or a shipped scenario. Tables only group keys, for the reader's sake."""
    path, shipped = Path(source), {path.stem: path for path in sorted(SHIPPED.glob("*.toml"))}
    if not path.is_file() and not path.suffix and len(path.parts) <= 1:
        if str(source) not in shipped:
            raise unknown_name("scenario", str(source), shipped)
        path = shipped[str(source)]
    text = text_file.decode(text_file.read_bytes(path, MAX_BYTES), path)
    try:
        document = tomllib.loads(text.replace("\N{MINUS SIGN}", "-").replace("\xa0", " "))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f"{path} isn't valid TOML: {error}. Write key = value, with text in quotes."
        ) from None
    if not document:
        raise InputError(f"{path} is empty. For the defaults, leave the scenario out.")
    if (version := document.pop("format", FORMAT)) not in (FORMAT, str(FORMAT)):
        newer = str(version).isdecimal() and int(version) > FORMAT
        raise InputError(
            f"{path} has format {version!r}; this fl-mmimo reads format = {FORMAT}. "
            + ("Upgrade fl-mmimo." if newer else "Write that, or leave the line out.")
        )
    values: dict[str, Any] = {}
    for name, entry in document.items():
        if isinstance(entry, dict) and name not in TABLES:
            raise InputError(f"{path}: {unknown_name('table', name, TABLES)}")
        for key, value in entry.items() if isinstance(entry, dict) else [(name, entry)]:
            if key in values:
                raise InputError(f"{path} sets {key} twice. Keep one.")
            values[key] = value
    return values


def parse_value(text: str) -> Any:
    """A value typed on the command line: TOML, `none`, or else plain text."""
    if text.strip().lower() == "none":
        return None
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        try:
            return float(text)
        except ValueError:
            return text.strip()
