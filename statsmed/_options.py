"""Checks of users' options, with errors that say what would have been right."""

from __future__ import annotations

import difflib
import functools
import inspect
import numbers
import re
from collections.abc import Callable, Collection, Iterable
from typing import Any, ParamSpec, TypeVar

import numpy as np

from statsmed.errors import OptionError

Parameters = ParamSpec("Parameters")
Returned = TypeVar("Returned")
Seed = int | np.random.Generator | np.random.SeedSequence | None

# Keywords of other mediation packages: an option of the call that takes their place, and advice.
_FOREIGN_KEYWORDS = {
    key: (meant, advice)
    for keys, meant, advice in [
        ("treat exposure", "treatment", ""),
        ("mediator", "mediators", ""),
        ("weights", "sample_weights", ""),
        ("treat_value", "treated", ""),
        ("control_value untreated reference", "control", ""),
        (
            "censored cause event time",
            "censoring",
            "It belongs in Surv(time, event, cause=, censored=).",
        ),
        ("seed random_state", "rng", ""),
        ("outcome covariates", "formula", "Write it in the formula, as in 'y ~ x1 + x2'."),
        ("cluster", "cov_kwds", "Write cov_type='cluster', cov_kwds={'groups': 'school'}."),
        ("robustSE", "cov_type", "Standard errors are robust already; see cov_type."),
        ("boot sims", "cov_type", "For the bootstrap, call bootstrap() on the results."),
        ("conf_level", "cov_type", "Give alpha to the results' summary() or conf_int()."),
    ]
    for key in keys.split()
}
_NEGATION = re.compile(r"(?<![a-z])(un|non|not|no|dis|never)[-_. ]?")
_OPPOSITES = {"min": "max", "pre": "post", "female": "male", "low": "high", "indirect": "direct"}


def listed(items: Iterable[Any], most: int = 8) -> str:
    """Join items with commas, cutting a long list short."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def suggestion(name: Any, known: Iterable[Any]) -> str:
    """A sentence that offers the nearest known name, or else lists them."""
    folded = {str(item).lower(): item for item in known}
    given = str(name).lower()
    for nearest in difflib.get_close_matches(given, folded, n=1):
        if not _are_opposed(given, nearest):
            return f"Did you mean {folded[nearest]!r}?"
    return f"Choose from: {listed(map(repr, folded.values()), 15)}." if folded else "Remove it."


def _are_opposed(first: str, second: str) -> bool:
    """Whether two names are close because one is the other's opposite, as with "untreated"."""

    def likeness(one: str, other: str) -> float:
        return difflib.SequenceMatcher(None, one, other).ratio()

    return any(
        likeness(turned, other) > likeness(one, other)
        for one, other in [(first, second), (second, first)]
        for turned in [
            _NEGATION.sub("", one, 1),
            *(one.replace(a, b) for a, b in _OPPOSITES.items()),
        ]
    )


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise OptionError(f"{name} cannot be {value!r}. {suggestion(value, choices)}")


def check_keys(owner: str, keys: Iterable[Any], known: Collection[str]) -> None:
    keys = list(keys)
    unused = [name for name in known if name not in keys]
    for key in keys:
        if key not in known:
            meant, own = _FOREIGN_KEYWORDS.get(str(key).replace(".", "_"), (None, ""))
            advice = own or f"Did you mean {meant!r}?"
            if meant not in known:
                advice = suggestion(key, unused)
            elif meant in keys and not own:
                advice += f" That is given already, so remove {key!r}."
            raise OptionError(f"{owner} has no option {key!r}. {advice}")


def check_flag(name: str, value: Any) -> None:
    if not isinstance(value, bool | np.bool_):
        raise OptionError(f"{name} must be True or False, not {value!r}.")


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def check_count(name: str, value: Any, least: int) -> None:
    if not (is_number(value) and isinstance(value, numbers.Integral)) or int(value) < least:
        raise OptionError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def check_range(name: str, value: Any, low: float, high: float, ends: str = "()") -> None:
    """Require a number in an interval whose brackets are `ends`."""
    inside = is_number(value) and (
        low < value < high
        or (value == low and ends[0] == "[")
        or (value == high and ends[1] == "]")
    )
    if not inside:
        raise OptionError(
            f"{name} must be a number in {ends[0]}{low:g}, {high:g}{ends[1]}, not {value!r}."
        )


def check_alpha(alpha: Any) -> None:
    check_range("alpha", alpha, 0, 1)


def generator(rng: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise OptionError(
            f"rng must be a non-negative integer, a numpy Generator or None, not {rng!r}."
        ) from error


def whole_seed(rng: Seed) -> int:
    """A number, which a call can show and a worker can be sent."""
    return int(rng if isinstance(rng, numbers.Integral) else generator(rng).integers(2**31))


def strict_keywords(function: Callable[Parameters, Returned]) -> Callable[Parameters, Returned]:
    """Answer a misspelt keyword with the nearest right one."""
    known = [name for name in inspect.signature(function).parameters if name not in ("self", "cls")]

    @functools.wraps(function)
    def checked(*args: Parameters.args, **kwargs: Parameters.kwargs) -> Returned:
        check_keys(f"{function.__qualname__}()", kwargs, known)
        return function(*args, **kwargs)

    return checked


def counted(count: int, noun: str, plural: str = "") -> str:
    """As in "1 row" and "1,200 rows". Give `plural` if adding an s does not form it."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"
