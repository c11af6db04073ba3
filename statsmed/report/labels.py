"""The names of effects and of design columns, as a reader should see them."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from statsmed.errors import OptionError
from statsmed.report.names import ARM

_STRING = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
# Matching parentheses, to a depth that no formula exceeds
_CALL = "(?!)"
for _ in range(6):
    _CALL = rf"""\((?:{_STRING}|[^()'"]|{_CALL})*\)"""
# A bracket after a space, as in "weight [kg]", belongs to the name and is no level.
_FACTOR = re.compile(
    rf"(?P<column>(?P<code>(?:[^(\[]|(?<= )\[|{_CALL})+?)(?:(?<! )\[(?P<level>.*?)\])?)"
    r"(?P<squared>\^2)?(?: \* |:(?=[^\s\d])|$)"
)
_CATEGORY = re.compile(rf"C\(((?:[^(),]|{_CALL})+)(?:,.*)?\)")
_QUOTED = rf"Q\(({_STRING})\)"
_VARIABLE = re.compile(rf"{_QUOTED}|{_STRING}|(?<![\w.])[^\W\d]\w*(?![\w(.]|=[^=])")
_POWERS = {"2": "\N{SUPERSCRIPT TWO}", "3": "\N{SUPERSCRIPT THREE}"}


def checked_labels(labels: Any) -> dict[str, str]:
    """Names that are not shown are no error, so that one dict can serve a whole paper."""
    if labels is None:
        return {}
    if not isinstance(labels, Mapping):
        raise OptionError(
            f"labels must be a dict from names to the text to show, not a {type(labels).__name__}. "
            "Write it as in {'NIE1': 'Indirect effect', 'age': 'Age in years'}."
        )
    return {str(name): str(label) for name, label in labels.items()}


def arm_label(arm: str, labels: Mapping[str, str]) -> str:
    """A column of floats names an arm 1.0, which users write as 1."""
    keys = f"T.{arm}", arm, re.sub(r"^(-?\d+)\.0$", r"\1", arm)
    return next((labels[key] for key in keys if key in labels), arm)


def effect_label(name: str, labels: Mapping[str, str]) -> str:
    """The label of the whole name, or those of its parts: NIE1, emo and b in NIE1[emo][T.b]."""
    if name in labels:
        return labels[name]
    if (arm := ARM.search(name)) and (plain := ARM.sub("", name)) in labels:
        return f"{labels[plain]}: {arm_label(arm[1], labels)}"
    if not (parts := re.fullmatch(r"(\w+)\[(.*)\]", name)):
        return name
    kind, within = parts[1], parts[2].split("][")
    named = [arm_label(p[2:], labels) if p.startswith("T.") else labels.get(p, p) for p in within]
    if kind in labels:
        return f"{labels[kind]}: {', '.join(named)}"
    # An arm that has no label keeps its code.
    kept = (
        p if p == f"T.{text}" and p not in labels else text
        for p, text in zip(within, named, strict=True)
    )
    return kind + "".join(f"[{text}]" for text in kept)


def term_label(name: str, labels: Mapping[str, str]) -> str:
    """As "education: 2" for ``C(education)[T.2]``. Labels name columns or variables."""
    factors, position = [], 0
    while position < len(name) and (factor := _FACTOR.match(name, position)):
        text = _column_label(factor, labels)
        factors.append(_enclosed(text) + _POWERS["2"] if factor["squared"] else text)
        position = factor.end()
    if name in labels or position < len(name):
        return labels.get(name, name)
    if len(factors) == 1:
        return factors[0]
    compound = re.compile(r": | [-+<>=!/&|]+ ")
    return " \N{MULTIPLICATION SIGN} ".join(
        f"({text})" if compound.search(text) else text for text in factors
    )


def _enclosed(text: str) -> str:
    return text if re.fullmatch(r"\w+", text) and text[-1] not in _POWERS.values() else f"({text})"


def _column_label(factor: re.Match[str], labels: Mapping[str, str]) -> str:
    code, level = factor["code"], factor["level"]
    if factor["column"] in labels:
        return labels[factor["column"]]
    text = _code_label(code, labels)
    if level is None:
        return text
    # The columns of a spline are numbered, and are no levels.
    if level.isdigit() and "(" in code and not code.startswith(("C(", "Q(")):
        return f"{text}[{level}]"
    return f"{text}: {level.removeprefix('T.')}"


def _code_label(code: str, labels: Mapping[str, str]) -> str:
    if code in labels or not re.fullmatch(rf"[\w.]+{_CALL}", code):
        return labels.get(code, code)
    if category := _CATEGORY.fullmatch(code):
        return _code_label(category[1], labels)

    def variable(found: re.Match[str]) -> str:
        name = found[0] if found[1] is None else re.sub(r"\\(\W)", r"\1", found[1][1:-1])
        return labels.get(name, name)

    code = code[2:-1] if code.startswith("I(") else code
    if power := re.fullmatch(rf"(?P<base>\w+|{_QUOTED}) ?\*\* ?(?P<power>[23])", code):
        return _enclosed(_code_label(power["base"], labels)) + _POWERS[power["power"]]
    return _VARIABLE.sub(variable, code)
