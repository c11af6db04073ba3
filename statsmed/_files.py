"""Writing a file so that a failure leaves an earlier one of its name whole."""

from __future__ import annotations

import errno
import io
import os
import uuid
from pathlib import Path
from typing import IO, Any

from statsmed.errors import OptionError, StatsmedError

File = str | os.PathLike[str] | IO[bytes]


class _PartlyWrittenError(StatsmedError, OSError):
    pass


def write_bytes(content: bytes, file: File) -> None:
    if not isinstance(file, str | os.PathLike):
        check_stream(file, "write", "wb")
        # A raw stream that would block answers None; other objects need not count at all.
        written = file.write(content)
        written = 0 if written is None and isinstance(file, io.RawIOBase) else written
        if isinstance(written, int) and written < len(content):
            raise _PartlyWrittenError(
                f"The stream took only {written} of {len(content)} bytes, so what it holds cannot "
                "be opened. Free some space, or save to a path or a buffered file."
            )
        return
    try:
        if os.path.exists(file) and not os.path.isfile(file):
            Path(file).write_bytes(content)  # a pipe or a device must stay what it is
        else:
            _replace(Path(file).resolve(), content)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, os.fspath(file)) from None


def _replace(path: Path, content: bytes) -> None:
    """A write that fails must not destroy an earlier file of that name."""
    if path.exists() and not os.access(path, os.W_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as stream:
            if path.exists():
                draft.chmod(path.stat().st_mode)
            stream.write(content)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def check_stream(file: Any, method: str, mode: str) -> None:
    if isinstance(file, io.TextIOBase) or not hasattr(file, method):
        raise OptionError(
            f"fname cannot be a {type(file).__name__}. Give a path, or a file opened with "
            f"mode {mode!r}."
        )
