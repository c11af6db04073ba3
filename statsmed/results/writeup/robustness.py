"""How strong a hidden confounder must be, and what the fit warned of."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from statsmed import errors
from statsmed.analyses import scales
from statsmed.errors import Note
from statsmed.estimands.chains import Effect
from statsmed.report.document import Block, Gap, Heading, Paragraph
from statsmed.report.grid import Cell, Grid
from statsmed.report.labels import effect_label
from statsmed.report.rounding import typeset
from statsmed.results.sensitivity import benchmark_label
from statsmed.results.words import phrase, worded
from statsmed.results.writeup.study import MOST, Study, attempt, fits_of, opened

_COLUMNS = {
    "robustness_value": ("Robustness value", "{:.1%}"),
    "robustness_value_ci": ("Robustness value, CI", "{:.1%}"),
    "e_value": ("E-value", "{:.2f}"),
    "e_value_ci": ("E-value, CI", "{:.2f}"),
    "rho": ("Error correlation", "{:.2f}"),
}
_LEADS: dict[type, str] = {
    errors.DataWarning: "Check the data or the model.",
    errors.OverlapWarning: "The arms overlap poorly.",
    errors.EffectiveSampleSizeWarning: "Too much rests on a few rows.",
    errors.FewClustersWarning: "Clusters are few.",
}


class _Strengths(NamedTuple):
    """By effect, with whichever of `_COLUMNS` apply; and the bounds under any benchmarks."""

    frame: pd.DataFrame
    benchmarks: pd.DataFrame | None
    notes: tuple[Note, ...]


def _strengths(study: Study, member: Any) -> _Strengths:
    def bound() -> Any:
        return member.sensitivity(benchmark=study.benchmark)

    bounds = attempt(bound) if study.benchmark is None else bound()
    parts = [
        bounds and bounds.summary_frame(study.alpha),
        attempt(lambda: pd.DataFrame(member._e_values(study.shown, study.alpha))),
        attempt(member.error_correlation),
    ]
    frame = member._frame(study.shown, study.alpha, "difference").dropna(subset="estimate")
    for part in parts:
        frame = frame if part is None else frame.join(part.filter(list(_COLUMNS)))
    marks = None
    if bounds and bounds.strengths:
        marks = bounds.benchmark_frame(study.alpha).assign(exceeds=bounds._exceeding("difference"))
    own = {note for record in member._records for note in record.notes}
    return _Strengths(
        frame, marks, tuple(n for n in bounds.notes if n not in own) if bounds else ()
    )


def sensitivity(study: Study) -> Iterator[Block]:
    yield Heading("Sensitivity to hidden confounding")
    found = {group: _strengths(study, member) for group, member in study.members.items()}
    shown = study.shown
    effects = (
        shown.having("indirect") or shown.having("block", "controlled", "direct") or shown.effects
    )
    verdicts = [
        _verdict(study, group, effect, own)
        for group, own in found.items()
        for effect in effects
        if effect.name in own.frame.index
    ]
    if not any(verdicts):
        yield Paragraph(
            [Gap("add a sensitivity analysis. None could be worked out from this result.")]
        )
        return
    yield Paragraph(
        [
            *verdicts[: 2 * MOST],
            f"{study.coming('Table')} has the figures."
            * any(
                own.frame.filter(list(_COLUMNS)).notna().any(axis=None) for own in found.values()
            ),
            Gap("name any confounder that you suspect, and say how strong it could be."),
        ]
    )
    stacked = pd.concat({group: own.frame for group, own in found.items()})
    stacked = stacked.filter(list(_COLUMNS)).dropna(how="all").dropna(axis=1, how="all")
    rows: list[list[Cell]] = [
        [
            f"{group}: " * bool(group) + effect_label(name, study.named),
            *("" if np.isnan(v) else typeset(_COLUMNS[key][1].format(v)) for key, v in row.items()),
        ]
        for (group, name), row in stacked.iterrows()
    ]
    notes = [
        *_legend(study, list(stacked)),
        *dict.fromkeys(
            n.text for own in found.values() for n in own.notes if study.n_imputations == 1
        ),
    ]
    if rows:
        grid = Grid(rows, ["", *(_COLUMNS[key][0] for key in stacked)], notes=notes)
        yield study.table(
            grid, "How strong a hidden confounder must be to explain each effect away"
        )


def _verdict(study: Study, group: str, effect: Effect, found: _Strengths) -> str:
    row, name = found.frame.loc[effect.name], phrase(effect, study.shown, study.labels)
    cause = "the treatment" if effect.role == "total" else "the mediators"
    text = f"a hidden confounder of {cause} and the outcome could explain away {name} if"
    if row["ci_lower"] <= 0 <= row["ci_upper"]:
        text = f"the interval of {name} includes zero even without hidden confounding"
    elif not np.isnan(row.get("robustness_value", np.nan)):
        text += (
            f" it had a strength of {row['robustness_value']:.1%} in both of its links, and "
            f"{row['robustness_value_ci']:.1%} could bring the interval to zero"
        )
    elif not np.isnan(row.get("e_value", np.nan)):
        about = "about " * (not scales.has_ratio_bound(study.about))
        text += (
            f" both of its links had risk ratios of {about}{row['e_value']:.2f}, and "
            f"{about}{row['e_value_ci']:.2f} could bring the interval to zero"
        )
    else:
        return ""
    marks = []
    if found.benchmarks is not None and effect.name in found.benchmarks.index.unique("effect"):
        for key, own in found.benchmarks.xs(effect.name, level="effect").iterrows():
            marks.append(f"as strong as {benchmark_label(key, study.labels)} {_power(own, row)}")
    further = f"; a confounder {', and one '.join(marks)}" * bool(marks)
    return opened(f"{study.place(group, effect)}{text}{further}.")


def _power(bounds: pd.Series, estimate: pd.Series) -> str:
    """What a benchmark could do."""
    if bounds["lower"] <= 0 <= bounds["upper"]:
        return "could bring the estimate to zero"
    if bounds["exceeds"]:
        return "cannot be judged, since leaving that out moves the estimate beyond its bound"
    lost = bounds["ci_lower"] <= 0 <= bounds["ci_upper"]
    if lost and estimate["ci_lower"] * estimate["ci_upper"] > 0:
        return "could bring the interval to zero, but not the estimate"
    return "could not bring the estimate to zero"


def _legend(study: Study, columns: list[str]) -> Iterator[str]:
    if "robustness_value" in columns:
        yield (
            "Robustness value: the strength that a confounder needs in both links. With the "
            "outcome, that is the share of residual variance that it explains; with the mediators, "
            "the share of the effective sample size that balancing it would cost "
            f"{study.cite('Chernozhukov and others 2022')}."
        )
    if "e_value" in columns:
        yield (
            "E-value: the risk ratio that a confounder needs with the outcome and, at once, with "
            "the treatment; for all but the total effect, among people with the same mediators "
            f"{study.cite('VanderWeele and Ding 2017', 'Smith and VanderWeele 2019')}."
            + f" {scales.APPROXIMATE}"
            * (not scales.has_ratio_bound(study.about))
        )
    if "rho" in columns:
        yield (
            "Error correlation: that between the errors of linear regressions of the mediator and "
            "the outcome at which the effect vanishes "
            f"{study.cite('Imai, Keele and Yamamoto 2010')}."
        )
    yield "CI: the same, to bring the confidence interval to zero."
    yield "None of these covers a confounder that the treatment affects" + (
        ", or surrogates that miss part of the effect."
        if study.about.question.kind == "surrogate"
        else "."
    )


def cautions(study: Study) -> Iterator[Block]:
    yield Heading("Warnings and notes")
    notes = {_gist(own): own for own in reversed(list(_notes(study)))}
    warned = [own for own in reversed(notes.values()) if own.category]
    gap = Gap("resolve each warning, or report it as a limitation.")
    yield Paragraph([gap if warned else "The analysis gave no warnings."])
    for note in warned + [own for own in reversed(notes.values()) if not own.category]:
        lead = f"Warning. {_LEADS.get(note.category, '')}".strip() if note.category else "Note."
        yield Paragraph([lead, _in_words(study, note.text)], bullet=True)


def _notes(study: Study) -> Iterator[Note]:
    result = study.result
    yield from result._warnings() if hasattr(result, "_warnings") else ()
    yield from getattr(result, "notes", ())
    for group, member in study.members.items():
        for fit in fits_of(member):
            yield from (note.prefixed(f"For {group}: " * bool(group)) for note in fit._notes())


def _gist(note: Note) -> tuple[str, str]:
    """Imputations say the same things with other figures."""
    group, _, rest = (
        note.text.partition(": ") if note.text.startswith("For ") else ("", "", note.text)
    )
    return group, re.sub(r"(?<![\w\[])\d[\d.,]*", "", rest)


def _in_words(study: Study, text: str) -> str:
    estimand = study.about.estimand
    named = worded(study.labels, True, estimand)
    names = [*estimand.step_names, *estimand.names]
    words = {name: f'"{effect_label(name, named)}"' for name in names}
    words["TASMD"] = "standardised difference"
    codes = "|".join(map(re.escape, sorted(words, key=len, reverse=True)))
    return re.sub(rf"(?<!\w)({codes})(?![\w\[])", lambda found: words[found[0]], text)
