"""Results as dicts, lists, text, numbers and bytes, and back, as the schema lays them out."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from statsmed import errors
from statsmed.storage import envelope, values
from statsmed.storage.bindings import BINDINGS
from statsmed.storage.schema import FIELDS

#: What rebuilds each kind of node from its fields. The classes that users save add their own.
RESTORERS: dict[str, Callable[..., Any]] = {
    kind: binding.restore or binding.record for kind, binding in BINDINGS.items()
}
# By exact class: a user's subclass of a scheme would change its meaning if saved as its base.
_KINDS = {binding.record: kind for kind, binding in BINDINGS.items()}
_WARNINGS: dict[str, type] = {
    kind.__name__: kind
    for kind in [*vars(errors).values(), ConvergenceWarning]
    if isinstance(kind, type) and issubclass(kind, Warning)
}


def to_record(result: Any) -> dict[str, Any]:
    return envelope.seal(_Writer().write(result))


def restore(record: dict[str, Any]) -> Any:
    """Rebuild a result from its record. Saved files call this; users call `load`."""
    return _Reader().read(envelope.unseal(record))


# The one name that saved files hold must not depend on where this module lives.
restore.__module__ = "statsmed"


class _Writer:
    """Each object is written once, so that the results of a comparison still share a design."""

    def __init__(self) -> None:
        self.seen: dict[int, tuple[int, Any]] = {}

    def write(self, value: Any) -> Any:
        if isinstance(value, tuple | list):
            return [self.write(item) for item in value]
        if isinstance(value, dict):
            keys = values.keys_to_plain(value)
            return {"dict": [[k, self.write(v)] for k, v in zip(keys, value.values(), strict=True)]}
        if isinstance(value, np.ndarray):
            return {"array": values.array_to_plain(value)}
        if isinstance(value, pd.Index):
            return {"index": values.index_to_plain(value)}
        if isinstance(value, type) and _WARNINGS.get(value.__name__) is value:
            return {"warning": value.__name__}
        plain = value.item() if isinstance(value, np.generic) else value
        if plain is None or isinstance(plain, bool | int | float | str):
            return plain
        if id(value) in self.seen:
            return {"same as": self.seen[id(value)][0]}
        tag = getattr(value, "_saved_as", None) or _KINDS.get(type(value))
        if tag is None:
            raise errors.StatsmedError(
                f"This result holds a {type(value).__name__}, which has no saved form. Save its "
                "summary_frame() instead."
            )
        number = len(self.seen)
        self.seen[id(value)] = (number, value)
        fields = {name: self.write(field) for name, field in _fields(tag, value).items()}
        return {"kind": tag, "number": number, "fields": fields}


def _fields(kind: str, value: Any) -> dict[str, Any]:
    if kind not in BINDINGS:
        saved = value._saved()
        return {name: saved[name] for name in FIELDS[kind]}
    getters = BINDINGS[kind].getters
    return {n: getters[n](value) if n in getters else getattr(value, n) for n in FIELDS[kind]}


class _Reader:
    def __init__(self) -> None:
        self.seen: dict[int, Any] = {}

    def read(self, plain: Any) -> Any:
        if isinstance(plain, list):
            return tuple(map(self.read, plain))
        if not isinstance(plain, dict):
            return plain
        if "dict" in plain:
            return {values.label_from_plain(key): self.read(item) for key, item in plain["dict"]}
        if "array" in plain:
            return values.array_from_plain(plain["array"])
        if "index" in plain:
            return values.index_from_plain(plain["index"])
        if "warning" in plain:
            return _WARNINGS[plain["warning"]]
        if "same as" in plain:
            return self.seen[plain["same as"]]
        kind, fields = plain["kind"], plain["fields"]
        if set(fields) != set(FIELDS[kind]):
            raise ValueError(f"its {kind} has other fields than the format")
        built = RESTORERS[kind](**{name: self.read(field) for name, field in fields.items()})
        self.seen[plain["number"]] = built
        return built
