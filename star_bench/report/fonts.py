"""Finding fonts for names in any script."""

from collections.abc import Iterable
from functools import cache

from matplotlib import font_manager, ft2font

_USUAL = "DejaVu Sans"


@cache
def _family_with(character: str) -> str | None:
    fonts = sorted(
        font_manager.fontManager.ttflist, key=lambda font: (font.name != _USUAL, font.name)
    )
    for font in fonts:
        # The last resort has a box for everything, and TeX's fonts have codes of their own.
        plain = font.style == "normal" and not font.name.startswith(("Last Resort", "cm"))
        try:
            if plain and ft2font.FT2Font(font.fname).get_char_index(ord(character)):
                return font.name
        except (OSError, RuntimeError):  # matplotlib's list can outlive a font.
            continue
    return None


def can_draw(text: str) -> bool:
    return all(map(_family_with, text))


def families(texts: Iterable[str]) -> list[str]:
    """matplotlib's `font.family` under which all that can be drawn is."""
    found = {_family_with(character) for text in texts for character in text}
    return [_USUAL, *sorted(filter(None, found - {_USUAL}))]
