"""The versioned, checksummed record around the content of a saved result."""

from __future__ import annotations

import json
import zlib
from typing import Any

from statsmed._version import __version__
from statsmed.errors import StatsmedError
from statsmed.storage.migrations import MIGRATIONS
from statsmed.storage.schema import VERSION


def seal(content: Any) -> dict[str, Any]:
    """Content as JSON text, in which ``{"bytes": j}`` stands for ``buffers[j]``."""
    buffers: list[bytes] = []

    def set_aside(buffer: bytes) -> dict[str, int]:
        buffers.append(buffer)
        return {"bytes": len(buffers) - 1}

    text = json.dumps(content, default=set_aside, separators=(",", ":"))
    head = {"format": "statsmed", "version": VERSION, "written_by": __version__}
    return head | {"content": text, "buffers": buffers, "checksum": _checksum(text, buffers)}


def unseal(record: dict[str, Any]) -> Any:
    """The content, brought up to the current version."""
    version = record["version"]
    if version > VERSION:
        raise StatsmedError(
            f"This result was saved by statsmed {record['written_by']} in format {version}, and "
            f"this release reads formats up to {VERSION}. Upgrade statsmed."
        )
    text, buffers = record["content"], record["buffers"]
    # A changed byte in an array would otherwise load, as other numbers.
    if _checksum(text, buffers) != record["checksum"]:
        raise StatsmedError(
            "The file is damaged: its checksum does not match. Use another copy, or fit the "
            "model again."
        )
    content = json.loads(text, object_hook=lambda d: buffers[d["bytes"]] if "bytes" in d else d)
    for older in range(version, VERSION):
        content = MIGRATIONS[older](content)
    return content


def _checksum(text: str, buffers: list[bytes]) -> int:
    checksum = zlib.crc32(text.encode())
    for buffer in buffers:
        checksum = zlib.crc32(buffer, checksum)
    return checksum
