"""What a written report holds, whatever format it is written in."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from statsmed.report.grid import Grid


class Gap(str):
    """What only the author can say. It is highlighted, and bracketed in case that is lost."""

    def __new__(cls, request: str) -> Gap:
        return super().__new__(cls, f"[Author: {request}]")


class Heading(NamedTuple):
    """Level 0 is the title."""

    text: str
    level: int = 1


class Paragraph:
    def __init__(self, sentences: Iterable[str], bullet: bool = False) -> None:
        self.sentences, self.bullet = list(filter(None, sentences)), bullet


class Picture(NamedTuple):
    png: bytes
    inches: float
    caption: str


class Code(NamedTuple):
    text: str


Block = Heading | Paragraph | Picture | Code | Grid
