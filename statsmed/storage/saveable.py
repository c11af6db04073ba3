"""Saving, pickling and copying, the same for every kind of result."""

from __future__ import annotations

import copy
from typing import Any, ClassVar

from statsmed._files import File
from statsmed._options import check_flag, strict_keywords
from statsmed.storage import files, records, schema


class Saveable:
    """Pickles as a versioned record of plain values, which every later release opens.

    A class names its entry of the schema with ``saved_as``. A subclass is saved as its base.
    """

    _saved_as: ClassVar[str]

    def __init_subclass__(cls, saved_as: str | None = None, **options: Any) -> None:
        super().__init_subclass__(**options)
        if saved_as is not None:
            cls._saved_as = saved_as
            records.RESTORERS[saved_as] = cls._restored

    @classmethod
    def _restored(cls, *args: Any, **fields: Any) -> Any:
        return cls(*args, **fields)

    def _saved(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in schema.FIELDS[self._saved_as]}

    @strict_keywords
    def save(self, fname: File, remove_data: bool = False) -> None:
        """Write to a path or a binary file.

        With `remove_data`, the file holds nothing about single rows. The object is unchanged.
        """
        check_flag("remove_data", remove_data)
        files.write(_without_data(self) if remove_data else self, fname)

    @classmethod
    def load(cls, fname: File) -> Any:
        """Open a saved result. The same as `statsmed.load`."""
        return files.load(fname)

    def remove_data(self) -> None:
        """Forget everything about single rows, and keep the estimates and tables.

        Copies of this object, and results taken out of it earlier, are not affected.
        """
        vars(self).update({name: _without_data(held) for name, held in vars(self).items()})

    def __reduce__(self) -> tuple[Any, ...]:
        return records.restore, (records.to_record(self),)

    def __copy__(self) -> Any:
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        twin = object.__new__(type(self))
        twin.__dict__.update(copy.deepcopy(self.__dict__, memo))
        return twin


def _without_data(held: Any) -> Any:
    if isinstance(held, dict):
        return {key: _without_data(each) for key, each in held.items()}
    if isinstance(held, Saveable):
        held = copy.copy(held)
        held.remove_data()
    return held
