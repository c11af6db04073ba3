"""Files that hold a record. They are pickles, so statsmodels and pickle open them too."""

from __future__ import annotations

import os
import pickle
from typing import IO, Any

from statsmed._files import File, check_stream, write_bytes
from statsmed.errors import StatsmedError
from statsmed.storage.records import restore

_PROTOCOL = 4
# Protocols before 3 have no bytes, and write them as calls. These stand in for those functions.
_CALLS: dict[tuple[str, str], Any] = {
    ("statsmed", "restore"): restore,
    ("_codecs", "encode"): lambda text, _: text.encode("latin-1"),
    ("__builtin__", "bytes"): lambda: b"",
}


def write(result: object, file: File) -> None:
    write_bytes(pickle.dumps(result, _PROTOCOL), file)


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
    check_stream(fname, "read", "rb")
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
