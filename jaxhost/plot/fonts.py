"""Find fonts for the characters that Matplotlib's own lacks, such as those of a Chinese title."""

from contextlib import suppress

from matplotlib.figure import Figure
from matplotlib.font_manager import findfont, fontManager, get_font
from matplotlib.text import Text


def cover(figure: Figure) -> None:
    for text in figure.findobj(Text):
        if text.get_text().isascii():
            continue
        own = get_font(findfont(text.get_fontproperties()))
        letters = {ord(letter) for letter in text.get_text() if letter.isprintable()}
        if missing := {code for code in letters if not own.get_char_index(code)}:
            text.set_fontfamily([*text.get_fontfamily(), *_families_with(missing)])


def _families_with(missing: set[int]) -> list[str]:
    families = []
    for entry in sorted(fontManager.ttflist, key=lambda entry: entry.name):
        # "Last Resort" has a placeholder for every character.
        if (
            not missing
            or entry.style != "normal"
            or entry.name.replace(" ", "").startswith("LastResort")
        ):
            continue
        with suppress(OSError, RuntimeError):  # a listed font may be gone or unreadable
            font = get_font(entry.fname)
            if found := {code for code in missing if font.get_char_index(code)}:
                families.append(entry.name)
                missing = missing - found
    return families
