"""What a reader of a journal table must be told beneath it."""

from __future__ import annotations

import re

import pandas as pd

from statsmed._options import listed
from statsmed.analyses import scales, splits
from statsmed.design.record import Labels
from statsmed.estimands.estimand import Estimand
from statsmed.report.labels import arm_label, effect_label
from statsmed.results import facts
from statsmed.results.facts import compared as compared_doses
from statsmed.results.reporting import Reported
from statsmed.results.table_numbers import SHARE, Numbers


def table_notes(
    columns: dict[str, Reported],
    numbers: dict[str, Numbers],
    shown: dict[str, str],
    named: dict[str, str],
    alpha: float,
    style: str,
) -> list[str]:
    """`shown` has the labels of the rows, and `named` all the user's."""
    about = {title: each._labels for title, each in columns.items()}
    wanted = list(next(iter(numbers.values())).frames)
    quantities = {
        title: " ".join(f"{facts.quantity(own, scale, named)}." for scale in wanted)
        for title, own in about.items()
    }
    intervals, ratio = (
        f"{facts.level(alpha)} confidence intervals",
        any(map(scales.is_ratio, wanted)),
    )
    spread = f"In parentheses: {intervals}."
    if style == "std_err":
        spread = "In parentheses: standard errors"
        spread += " (the ratio times that of its logarithm)." if ratio else "."
        spread += f" In brackets: {intervals}." * any(row.endswith(SHARE) for row in shown)
    return [
        " ".join([*_by_columns(quantities), spread]),
        *_by_columns({title: _question(own, named) for title, own in about.items()}),
        *_average_notes([own.estimand for own in about.values()], shown, wanted),
        *_share_notes({title: own.first for title, own in numbers.items()}, shown, ratio),
        *_by_columns({title: " ".join(own.notes) for title, own in numbers.items()}),
        *_by_columns({title: each._source() for title, each in columns.items()}),
    ]


def meanings(shown: list[Estimand], named: dict[str, str]) -> str:
    """Words hide which split an effect belongs to."""
    stems = {
        own.stem: own.meaning
        for view in shown
        for own in view.having("direct", "indirect")
        if own.split is not None
    }
    return " ".join(f"{effect_label(n, named)}: the {text} ({n})." for n, text in stems.items())


def _average_notes(
    estimands: list[Estimand], shown: dict[str, str], wanted: list[str]
) -> list[str]:
    averages = {n for own in estimands for n in splits.views(own)[-1].names if n not in own.names}
    names = [label for row, label in shown.items() if row in averages]
    kinds = ("geometric mean" if scales.is_ratio(scale) else "average" for scale in wanted)
    kind = ", or for a ratio the ".join(sorted(set(kinds)))
    text = f"{listed(names)}: the {kind} of the effect under treatment and under control."
    return [text] * bool(names)


def _share_notes(frames: dict[str, pd.DataFrame], shown: dict[str, str], ratio: bool) -> list[str]:
    if not any("note" in frame for frame in frames.values()):
        return []
    notes = ["Proportions are shares of the total difference in means."] * ratio
    concerned: dict[str, dict[str, list[str]]] = {}
    for title, frame in frames.items():
        for row, note in frame.get("note", pd.Series(dtype=object)).dropna().items():
            for sentence in re.findall(r"\S[^.]*\.", note) if row in shown else ():
                concerned.setdefault(sentence, {}).setdefault(title, []).append(shown[row])
    every = [label for row, label in shown.items() if row.endswith(SHARE)]
    for note, rows in concerned.items():
        whose = {
            t: "Proportions" if len(r) == len(every) > 1 else listed(r) for t, r in rows.items()
        }
        notes += _by_columns(
            {title: f"{whose[title]}: {note}" if title in rows else "" for title in frames}
        )
    return notes


def _question(about: Labels, named: dict[str, str]) -> str:
    """What the rows' names leave unsaid: which arms, and for whom."""
    sentences = []
    if about.question.has_dose:
        sentences.append(
            f"{named.get(about.treatment, about.treatment)}: {compared_doses(about.question)}."
        )
    elif len(about.levels) > 2:
        control, first = (arm_label(arm, named) for arm in about.levels[:2])
        compared = f"Arm {first}" if about.question.n_compared == 1 else "Each arm"
        sentences.append(f"{compared} against arm {control}.")
    if about.target is not None:
        sentences.append(f"Population: {named.get(about.target, about.target)}.")
    return " ".join(sentences)


def _by_columns(notes: dict[str, str]) -> list[str]:
    """Each note once, with the titles of its columns unless it holds for all."""
    titles: dict[str, list[str]] = {}
    for title, note in notes.items():
        titles.setdefault(note, []).append(title)
    return [
        note if len(titles) == 1 else f"{listed(own, 20)}: {note}"
        for note, own in titles.items()
        if note
    ]
