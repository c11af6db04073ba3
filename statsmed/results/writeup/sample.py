"""Who was analysed: the rows used and lost, and their baseline traits."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from statsmed._options import counted
from statsmed.data import dtypes
from statsmed.design.build import require_unchanged
from statsmed.design.record import Design
from statsmed.design.specification import Specification
from statsmed.errors import StatsmedError
from statsmed.formula.evaluation import is_only_categorised
from statsmed.formula.parser import variables_of
from statsmed.numerics.basis import CODED
from statsmed.numerics.linalg import Array
from statsmed.report import rounding
from statsmed.report.document import Block, Gap, Paragraph
from statsmed.report.grid import Cell, Estimate, Grid, Rows
from statsmed.results.writeup.study import Study, fits_of

_MOST_LEVELS = 12


def sample(study: Study) -> Iterator[Block]:
    about, arms = study.about, _arms(study)
    sizes = "; ".join(f"{arm}: {size:,}" for arm, size in zip(arms, about.arm_sizes, strict=False))
    lost = f", after {about.n_dropped:,} with missing values were left out" * bool(about.n_dropped)
    yield Paragraph(
        [
            f"The analysis used {counted(about.nobs, 'row')}{f' ({sizes})' * bool(arms)}{lost}; "
            f"see {study.coming('Table')}.",
            Gap("add any exclusions that were made before this analysis."),
        ]
    )
    yield study.table(_rows(study), "Rows used and lost")
    models = [own.model for each in study.members.values() for own in fits_of(each)]
    if any(own._design is None for own in models):
        yield Paragraph([Gap("add baseline traits. This result does not hold the rows.")])
    elif (traits := _traits(study, models)).rows:
        yield Paragraph([f"{study.coming('Table')} describes those rows at baseline."])
        yield study.table(traits, "Baseline traits, before weighting")


def _arms(study: Study) -> list[str]:
    about = study.about
    arms = [*map(study.arm, range(len(about.levels))), "the outcome sample"]
    return arms[: len(about.arm_sizes)] if len(about.arm_sizes) > 1 else []


def _rows(study: Study) -> Grid:
    about, arms, rows = study.about, _arms(study), Rows()

    def add(name: str, by_arm: Sequence[int] = (), total: int | None = None) -> None:
        if total := sum(by_arm) if total is None else total:
            cells = [f"{own:,}" for own in by_arm] or [""] * len(arms)
            rows.append([name, *cells[: len(arms)], f"{total:,}"])

    add("Left out for missing values", about.dropped_by_arm, about.n_dropped)
    for column, count in about.dropped_by_column:
        add(f"\N{EM SPACE}lacking {study.name(column)}", total=count)
    if fixed := about.fixed_effects:
        add(f"Left out in {counted(fixed.n_groups_left, 'group')}", total=fixed.n_rows_left)
    add("Used", about.arm_sizes, about.nobs)
    for group, member in study.members.items():
        if group and len(member._records) == 1:
            add(f"\N{EM SPACE}{group}", member._labels.arm_sizes, member.nobs)
    add("\N{EM SPACE}with no sampling weight", total=about.n_weightless)
    for position, lack in enumerate(["mediators", "an outcome"]):
        add(f"\N{EM SPACE}kept without {lack}", [own[position] for own in about.cells])
    if about.survival:
        fates = "had the event", "had a competing event", "censored before the horizon"
        for fate, counts in zip(fates, zip(*about.survival.counts, strict=True), strict=False):
            complete = ", among rows with mediators" * bool(about.question.losing_mediators)
            add(f"\N{EM SPACE}{fate}{complete}", counts)
    return Grid(rows, ["", *arms, "All"])


def _was_edited(spec: Specification, design: Design) -> bool:
    try:
        require_unchanged(spec, design)
    except StatsmedError:
        return True
    return False


def _variables(model: Any) -> pd.DataFrame:
    """The covariates in the sample's order: as columns if the frame is at hand, else as terms."""
    design, spec = model.design, model._specification
    if spec is None or _was_edited(spec, design):
        return _terms(design)
    terms = [own for own in spec.balanced.covariates if own not in spec.fixed_effects]
    given = {name: spec.source[name] for name in variables_of(terms) if name != spec.treatment}
    if not all(isinstance(own, pd.Series) for own in given.values()):
        return _terms(design)
    factors = (factor for term in terms for factor in term)
    categories = variables_of([(own,) for own in factors if is_only_categorised(own.code or "")])
    columns = {}
    for name, whole in given.items():
        values = design.rows.take(whole).take(design.order).reset_index(drop=True)
        columns[str(name)] = values.astype("category") if name in categories else values
    return pd.DataFrame(columns, pd.RangeIndex(len(design.order)))


def _terms(design: Design) -> pd.DataFrame:
    basis, fixed = design.sample.basis, design.labels.fixed_effects
    terms = pd.DataFrame(basis.values(basis.select(0, CODED)), columns=basis.term_names(0))
    own = [
        name
        for name in terms
        if design.labels.treatment not in design.origins[name][1:]
        and not (fixed and design.origins[name][0] in fixed.terms)
    ]
    return terms[own].round(9)


def _positions(design: Design) -> Array:
    """Each row's arm, or its dose."""
    sample, question = design.sample, design.labels.question
    if not question.dosing:
        return np.repeat(np.arange(len(sample.cells)), sample.cells.sum(axis=1))
    values = design.treatment_terms().round(9)
    return values[:, 0] if question.has_dose else values @ (1 + np.arange(values.shape[1]))


def _traits(study: Study, models: list[Any]) -> Grid:
    frame = pd.concat(map(_variables, models), join="inner", ignore_index=True)
    places = np.concatenate([_positions(own.design) for own in models])
    notes = ["Mean (standard deviation), or percent."]
    notes += ["Sampling weights are not applied."] * (study.about.sample_weights is not None)
    if study.about.question.has_dose:
        middle = np.median(places)
        low = places <= middle if (places > middle).any() else places < middle
        ranges = (
            f"{study.treatment} {own.min():.3g} to {own.max():.3g}"
            for own in (places[low], places[~low])
        )
        titles, places = list(ranges), 1 - low
    else:
        titles = _arms(study) or list(map(study.arm, range(len(study.about.levels))))
    notes += ["Over all imputations."] * (study.n_imputations > 1)
    masks = [places == j for j in range(len(titles))]
    rows = [row for name, own in frame.items() for row in _trait(study, name, own, masks)]
    return Grid(rows, ["", *titles], notes=notes)


def _trait(study: Study, name: str, values: pd.Series, masks: list[Array]) -> Iterator[list[Cell]]:
    label, values = study.name(name), dtypes.plain(values, name)
    # A term such as x.fillna(0) keeps the rows that lack x.
    if (gaps := dtypes.is_missing(values)).any():
        if all((own & ~gaps).any() for own in masks):
            yield from _trait(study, name, values[~gaps], [own[~gaps] for own in masks])
        yield [f"{label}: missing", *(f"{gaps[own].mean():.1%}" for own in masks)]
        return
    if dtypes.is_number_dtype(values) and values.nunique() > 2:
        digits = rounding.chosen_digits(None, [(0, values.std() / 4)])
        moments = (
            (rounding.rounded(own, digits) for own in (values[m].mean(), values[m].std()))
            for m in masks
        )
        yield [label, *(Estimate(mean, f"({spread})") for mean, spread in moments)]
        return
    coded = dtypes.as_levels(values, name)
    if len(coded.levels) > _MOST_LEVELS:
        yield [f"{label}, distinct values", *(f"{values[own].nunique():,}" for own in masks)]
        return
    marks = coded.levels in ((0, 1), (False, True))
    for code, level in list(enumerate(coded.levels))[len(coded.levels) == 2 :]:
        text = label if marks else study.labels.get(f"{name}[T.{level}]", f"{label}: {level}")
        yield [text, *(f"{(coded.codes[own] == code).mean():.1%}" for own in masks)]
