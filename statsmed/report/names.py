"""Matching the names that users type, in effects= and labels=, with those of a result."""

from __future__ import annotations

import difflib
import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from statsmed._options import check_choice
from statsmed.errors import OptionError, StatsmedWarning, warn

#: The arm in a name, where several are compared with the control
ARM = re.compile(r"\[T\.(.*)\]")
_BRACKETS = re.compile(r"\[.*\]")
# Effects of different estimands that are a letter apart, and no slips for each other
_SIBLINGS = re.compile(r"(NDE|NIE|IIE)[01]?")


def texts(name: str, given: Any) -> list[str]:
    if not isinstance(given, Iterable):
        raise OptionError(f"{name} must be a string or a list of strings, not {given!r}.")
    return [given] if isinstance(given, str) else list(map(str, given))


def chosen_effects(effects: Any, known: Collection[str]) -> list[str]:
    """A name without its arm is that effect of every arm, and a bare CDE that of every level."""
    given, chosen = texts("effects", effects), []
    for name in given:
        found = [own for own in known if name in (own, ARM.sub("", own))]
        # Among fits with two arms and with more, a name that is listed beside its arms' is exact.
        if name in known and set(found) & set(given) != {name}:
            found = [name]
        found = found or [own for own in known if _BRACKETS.sub("", own) == name]
        if not found:
            check_choice("effects", name, [*(ARM.sub("", own) for own in known), *known])
        chosen += found
    return list(dict.fromkeys(chosen))


def warn_of_slips(
    labels: Mapping[str, str], effects: Iterable[str], others: Iterable[str] = ()
) -> None:
    """Warn of a key that is nearly the name of something that has no label.

    Any other key may belong to another table of the paper. `others` are variables, arms and such.
    """
    forms = [form for own in effects for form in (_BRACKETS.sub("", own), ARM.sub("", own), own)]
    known = dict.fromkeys([*forms, *others])
    unlabelled = [name for name in known if name not in labels]
    for key in labels:
        stem = _BRACKETS.sub("", key)
        if key in known or _SIBLINGS.fullmatch(key):
            continue
        # Short words such as M and m, or pe and PE, are different things.
        meant = [name for name in unlabelled if len(name) > 2 and _folded(name) == _folded(key)]
        if not meant and stem not in known and not _SIBLINGS.fullmatch(stem):
            near = (name for name in unlabelled if name in forms and _mistyped(stem, name))
            meant = [key.replace(stem, name, 1) for name in near]
        if meant:
            warn(
                f"labels has the key {key!r}, which names nothing here and is ignored. "
                f"Did you mean {' or '.join(map(repr, meant))}?",
                StatsmedWarning,
            )


def _folded(name: str) -> str:
    return re.sub(r"[ _]|(?<=\[)T\.", "", name).casefold()


def _mistyped(key: str, effect: str) -> bool:
    """Variables can be a letter from ATE, as AGE is, but are seldom so near a code like NDE0."""
    key = _folded(key).upper() if re.search(r"\d", key) else key
    if key.upper().translate(str.maketrans("OLI", "011")) == effect.replace("I", "1"):
        return len(effect) > 2
    if not re.fullmatch(r"[A-Z]{3}\d", effect):
        return key.isalpha() and key[0] == effect[0] and sorted(key) == sorted(effect)
    alike = difflib.SequenceMatcher(None, key, effect).ratio() >= 0.75
    return alike and key[0] == effect[0] and bool(re.search(r"\d", key))
