"""Calls written out as code, so that a result can say how to reproduce it."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import numpy as np

_LONGEST = 100
_NO_BEARING = ("progress", "n_jobs")


def keywords(function: Callable[..., Any], arguments: Mapping[str, Any], n_rows: int) -> str:
    """Those that differ from the defaults. Data, even a short list of them, go by their name."""
    defaults, texts = _defaults(function), []
    for name in dict.fromkeys([*defaults, *arguments]):
        if name in arguments and name not in _NO_BEARING:
            text = _written(arguments[name], name, 0 if name == "subset" else n_rows)
            texts += [f"{name}={text}"] * (text != defaults.get(name))
    return ", ".join(texts)


@cache
def _defaults(function: Callable[..., Any]) -> dict[str, str]:
    return {name: repr(own.default) for name, own in inspect.signature(function).parameters.items()}


def _written(value: Any, name: str, n_rows: int) -> str:
    if isinstance(value, dict):
        items = (f"{key!r}: {_written(each, str(key), n_rows)}" for key, each in value.items())
        return f"{{{', '.join(items)}}}"
    if isinstance(value, np.generic):
        return repr(value.item())
    listlike = isinstance(value, list | tuple | range) or (type(value) is np.ndarray and value.ndim)
    if listlike and len(value) < min(_LONGEST + 1, n_rows):
        return f"[{', '.join(_written(each, name, n_rows) for each in value)}]"
    if type(value).__name__ == "Timedelta":
        return f"pd.{value!r}"
    return repr(value) if np.isscalar(value) or value is None else name
