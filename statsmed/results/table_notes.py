"""What a reader of a journal table must be told beneath it."""

from __future__ import annotations

import re

import pandas as pd

from statsmed._options import listed
from statsmed.analyses import scales, splits
from statsmed.analyses.bootstrap import METHODS
from statsmed.design.record import Labels
from statsmed.estimands.estimand import Estimand
from statsmed.report.labels import arm_label
from statsmed.results import facts
from statsmed.results.bootstrap import BootstrapResults
from statsmed.results.facts import compared as compared_doses
from statsmed.results.pooled import PooledResults
from statsmed.results.reporting import Reported

#: What follows an effect's name in that of its proportion of the total
SHARE = "/ATE"


def table_notes(
    columns: dict[str, Reported],
    frames: dict[str, pd.DataFrame],
    shown: dict[str, str],
    named: dict[str, str],
    scale: str,
    alpha: float,
    style: str,
) -> list[str]:
    """`shown` has the labels of the rows, and `named` all the user's."""
    about = {title: each._labels for title, each in columns.items()}
    quantities = {title: f"{facts.quantity(own, scale, named)}." for title, own in about.items()}
    intervals = f"{facts.level(alpha)} confidence intervals"
    spread = f"In parentheses: {intervals}."
    if style == "std_err":
        spread = "In parentheses: standard errors"
        spread += " (the ratio times that of its logarithm)." if scales.is_ratio(scale) else "."
        spread += f" In brackets: {intervals}." * any(row.endswith(SHARE) for row in shown)
    return [
        " ".join([*_by_columns(quantities), spread]),
        *_by_columns({title: _question(own, named) for title, own in about.items()}),
        *_average_notes([own.estimand for own in about.values()], shown, scale),
        *_share_notes(frames, shown, scale),
        *_by_columns({title: _source(each) for title, each in columns.items()}),
    ]


def _average_notes(estimands: list[Estimand], shown: dict[str, str], scale: str) -> list[str]:
    averages = {n for own in estimands for n in splits.views(own)[-1].names if n not in own.names}
    names = [label for row, label in shown.items() if row in averages]
    kind = "geometric mean" if scales.is_ratio(scale) else "average"
    text = f"{listed(names)}: the {kind} of the effect under treatment and under control."
    return [text] * bool(names)


def _share_notes(frames: dict[str, pd.DataFrame], shown: dict[str, str], scale: str) -> list[str]:
    if not any("note" in frame for frame in frames.values()):
        return []
    notes = ["Proportions are shares of the total difference in means."] * scales.is_ratio(scale)
    concerned: dict[str, dict[str, list[str]]] = {}
    for title, frame in frames.items():
        for row, note in frame.get("note", pd.Series(dtype=object)).dropna().items():
            for sentence in re.findall(r"\S[^.]*\.", note):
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


def _source(result: Reported) -> str:
    if isinstance(result, BootstrapResults):
        failed = f", of which {result.n_failed} failed" * bool(result.n_failed)
        return f"Bootstrap of {result.reps:,} replicates{failed} ({METHODS[result.method]})."
    if isinstance(result, PooledResults):
        return f"Pooled over {len(result.results)} imputations by Rubin's rules."
    return ""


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
