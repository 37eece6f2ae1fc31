"""Fonts for users' text that matplotlib's own can't show, such as names in Chinese."""

from functools import cache

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text

from fl_mmimo.model.notes import warn


def make_legible(figure: Figure) -> None:
    """Give each label installed fonts for its characters, and spell out those that none has."""
    for label in figure.findobj(Text):
        text = label.get_text()
        families = {each: _family_with(each) for each in text if not each.isascii()}
        if extra := sorted(set(filter(None, families.values()))):
            label.set_fontfamily([*dict.fromkeys([*label.get_fontfamily(), *extra])])


def spelt_out(text: str) -> str:
    """The text, with its code point in the place of each character that no installed font has."""
    lacking = {each for each in text if not each.isascii() and _family_with(each) is None}
    if lacking:
        warn(
            "No installed font has some characters of a label, so the plot shows their codes. "
            "Install one that does, such as Noto Sans CJK, and clear matplotlib's font cache."
        )
    return "".join(f"<{ord(each):04X}>" if each in lacking else each for each in text)


@cache
def _family_with(character: str) -> str | None:
    """An installed font family that has this character: "" for the default, and None for none."""
    if _has(font_manager.findfont(font_manager.FontProperties()), character):
        return ""
    upright = {
        font.name: font.fname for font in font_manager.fontManager.ttflist if font.style == "normal"
    }
    # A last resort has a box for everything.
    names = (name for name in sorted(upright) if "lastresort" not in name.replace(" ", "").lower())
    return next((name for name in names if _has(upright[name], character)), None)


def _has(font_path: str, character: str) -> bool:
    try:
        return bool(font_manager.get_font(font_path).get_char_index(ord(character)))
    except (OSError, RuntimeError):  # listed, but gone or unreadable
        return False
