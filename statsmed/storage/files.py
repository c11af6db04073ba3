"""Files that hold a record. They are pickles, so statsmodels and pickle open them too."""

from __future__ import annotations

import os
import pickle
import uuid
from pathlib import Path
from typing import IO, Any

from statsmed.errors import StatsmedError
from statsmed.results.saveable import File, Saveable
from statsmed.storage.records import restore

_PROTOCOL = 4


def write(result: Saveable, file: File) -> None:
    content = pickle.dumps(result, _PROTOCOL)
    if not isinstance(file, str | os.PathLike):
        file.write(content)
        return
    # A write that fails must not destroy an earlier file of that name.
    path = Path(file).resolve()
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        draft.write_bytes(content)
        if path.exists():
            draft.chmod(path.stat().st_mode)
        draft.replace(path)
    except OSError as error:
        draft.unlink(missing_ok=True)
        raise type(error)(error.errno, error.strerror, os.fspath(file)) from None


class _RecordUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if (module, name) != ("statsmed", "restore"):
            raise pickle.UnpicklingError(f"it holds {module}.{name}")
        return restore


def load(fname: File) -> Any:
    """Open a result that ``save`` wrote, in this release or any earlier one.

    Unlike ``pickle.load``, it runs no code from the file.

    Parameters
    ----------
    fname : path or binary file
    """
    if isinstance(fname, str | os.PathLike):
        with open(fname, "rb") as stream:
            return _read(stream)
    return _read(fname)


def _read(stream: IO[bytes]) -> Any:
    try:
        result = _RecordUnpickler(stream).load()
        if not isinstance(result, Saveable):
            raise TypeError(f"it holds a {type(result).__name__}")
    except (StatsmedError, MemoryError, OSError):
        raise
    except Exception as error:
        raise StatsmedError(
            f"The file is damaged or is not a saved statsmed result ({error}). Give a file that "
            "save() wrote."
        ) from error
    return result
