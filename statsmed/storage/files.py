"""Files that hold a record. They are pickles, so statsmodels and pickle open them too."""

from __future__ import annotations

import errno
import io
import os
import pickle
import uuid
from pathlib import Path
from typing import IO, Any

from statsmed.errors import OptionError, StatsmedError
from statsmed.storage.records import restore

File = str | os.PathLike[str] | IO[bytes]

_PROTOCOL = 4
# Protocols before 3 have no bytes, and write them as calls. These stand in for those functions.
_CALLS: dict[tuple[str, str], Any] = {
    ("statsmed", "restore"): restore,
    ("_codecs", "encode"): lambda text, _: text.encode("latin-1"),
    ("__builtin__", "bytes"): lambda: b"",
}


class _PartlyWrittenError(StatsmedError, OSError):
    pass


def write(result: object, file: File) -> None:
    content = pickle.dumps(result, _PROTOCOL)
    if not isinstance(file, str | os.PathLike):
        _check_stream(file, "write", "wb")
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


def _check_stream(file: Any, method: str, mode: str) -> None:
    if isinstance(file, io.TextIOBase) or not hasattr(file, method):
        raise OptionError(
            f"fname cannot be a {type(file).__name__}. Give a path, or a file opened with "
            f"mode {mode!r}."
        )


# Not the C unpickler: one damaged byte can make that fill gigabytes with its memo.
class _RecordUnpickler(pickle._Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if (module, name) not in _CALLS:
            raise pickle.UnpicklingError(f"it holds {module}.{name}")
        return _CALLS[module, name]


def load(fname: File) -> Any:
    """Open a result that ``save`` or ``pickle`` wrote, in this release or any earlier one.

    Unlike ``pickle.load``, it imports and calls nothing that the file names.

    Parameters
    ----------
    fname : path or binary file
    """
    if isinstance(fname, str | os.PathLike):
        with open(fname, "rb") as stream:
            return _read(stream)
    _check_stream(fname, "read", "rb")
    return _read(fname)


def _read(stream: IO[bytes]) -> Any:
    try:
        result = _RecordUnpickler(stream).load()
        if not hasattr(result, "_saved_as"):
            raise TypeError(f"it holds a {type(result).__name__}")
    except (StatsmedError, OSError):
        raise
    except MemoryError as error:
        raise StatsmedError(
            "The file is damaged, or too large for the free memory. Use another copy, or one "
            "saved with remove_data=True."
        ) from error
    except Exception as error:
        reason = "it ends too soon" if isinstance(error, EOFError) else repr(error)[:200]
        raise StatsmedError(
            f"The file is damaged or is not a saved statsmed result: {reason}. Give a file that "
            "save() wrote."
        ) from error
    return result
