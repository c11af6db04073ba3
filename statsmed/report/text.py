"""Text measured in terminal columns, of which a character takes none, one or two."""

from __future__ import annotations

import re
import unicodedata

WIDTH = 80
# Controls, line breaks, overrides of the writing direction, and halves of a character
_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def one_line(text: object) -> str:
    return _UNPRINTABLE.sub(" ", str(text))


def columns(text: str) -> int:
    if text.isascii():
        return len(text)
    return sum(
        0 if unicodedata.combining(c) else 2 if unicodedata.east_asian_width(c) in "WF" else 1
        for c in text
    )


def pad(text: str, width: int, right: bool = False) -> str:
    space = " " * (width - columns(text))
    return space + text if right else text + space


def wrap(text: str, width: int, indent: str = "") -> list[str]:
    """Break at spaces, and within a word only if it fits on no line. `indent` hangs."""
    lines, line = [], ""
    for space, word in re.findall(r"( *)([^ ]+)", one_line(text).strip(" ")):
        if columns(line + space + word) <= width:
            line += space + word
            continue
        if line:
            lines.append(line)
            line = indent
        for character in word:
            if line.strip() and columns(line + character) > width:
                lines.append(line)
                line = indent
            line += character
    return [*lines, line]
