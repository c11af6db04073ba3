"""The effects in words, in a table and in figures; and the balance behind them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from statsmed.analyses import scales
from statsmed.analyses.proportions import parts_of_total
from statsmed.estimands.chains import Effect
from statsmed.report import rounding
from statsmed.report.document import Block, Paragraph
from statsmed.results import choosing, diagram, facts
from statsmed.results.table import table
from statsmed.results.words import phrase
from statsmed.results.writeup.study import MOST, Study, attempt, fits_of, joined, opened, p_text


def findings(study: Study) -> Iterator[Block]:
    headings = [scales.heading(study.about, own).lower() for own in study.scales[1:]]
    quantity = facts.quantity(study.about, study.scales[0], study.labels)
    further = f", and as the {joined(headings)}" * bool(headings)
    opening = [
        f"{study.coming('Table')} gives the effects, as the "
        f"{quantity[0].lower()}{quantity[1:]}{further}."
    ]
    if len(study.members) * len(study.comparisons) <= MOST:
        for group, member in study.members.items():
            tests = _tests(member)
            for effects in study.comparisons:
                yield Paragraph([*opening, *_comparison(study, group, member, effects, tests)])
                opening = []
    yield Paragraph(
        [*opening, *_differences(study), f"{study.coming('Figure')} shows the effects."]
    )
    several = study.about.question.n_compared > 1 and not study.about.question.has_dose
    made = table(
        study.result,
        effects=study.shown.names,
        labels=study.labels,
        words=study.words,
        scale=study.scales,
        alpha=study.alpha,
        digits=study.digits,
        arms="columns" if several else "rows",
    )
    yield study.table(made._grid, f"Effects of {study.treatment} on {study.outcome}")
    yield from _figures(study)
    yield from _balance(study)


def _tests(member: Any) -> dict[str, float]:
    found = member._tests or attempt(lambda: member.test_mediation()["pvalue"].to_dict())
    return found or {}


def _comparison(
    study: Study, group: str, member: Any, effects: list[Effect], tests: dict[str, float]
) -> Iterator[str]:
    means = "".join(_means(study, member, own) for own in effects if own.role == "total")
    sentences = [*filter(None, [means]), *_effects(study, member, effects)]
    sentences[0] = study.place(group, effects[0]) + sentences[0]
    yield from (f"{opened(own)}." for own in sentences)
    yield from _proportions(study, member, effects)
    for effect in effects:
        if effect.role == "indirect" and not np.isnan(tests.get(effect.name, np.nan)):
            yield (
                f"For {phrase(effect, study.shown, study.labels)}, the test of joint significance "
                f"of both links gave {p_text(tests[effect.name])}."
            )
    both = choosing.one_split(study.about.estimand.having("direct", "indirect"), 0)
    other = [own for own in both if own.suffix == effects[0].suffix and own not in effects]
    if study.default and other:
        yield (
            "The total also splits the other way, with the direct effect taken at the mediators' "
            f"values under treatment. Then {', and '.join(_effects(study, member, other))}."
        )


def _means(study: Study, member: Any, total: Effect) -> str:
    means = member._means_frame(study.alpha)["estimate"][list(total.means)]
    digits = study.decimals(member._frame(study.shown, study.alpha, "difference"))
    treated, control = (rounding.typeset(rounding.rounded(own, digits)) for own in means)
    measure = {"rmst": "restricted mean time"}.get(own := scales.measure(study.about), own)
    worlds = f"with everyone assigned to {study.arm(0)},", f"with {study.arm(total.arm)}"
    if study.about.question.dosing == "shift":
        worlds = "at the doses as they are", "after the shift"
    text = f"the estimated {measure} was {control} {worlds[0]} and {treated} {worlds[1]}"
    return text * bool(means.notna().all())


def _effects(study: Study, member: Any, effects: list[Effect]) -> list[str]:
    view = replace(study.shown, effects=tuple(effects))
    frames = {scale: member._frame(view, study.alpha, scale) for scale in study.scales}
    digits = {s: study.decimals(member._frame(study.shown, study.alpha, s)) for s in study.scales}

    def clause(effect: Effect) -> str:
        name = phrase(effect, view, study.labels)
        if np.isnan(frames[study.scales[0]].loc[effect.name, "estimate"]):
            return f"{name} could not be identified"
        first, *others = (
            study.stated(
                own.loc[effect.name],
                digits[scale],
                scale == study.scales[0],
                null=scales.is_ratio(scale),
            )
            for scale, own in frames.items()
        )
        headings = (scales.heading(study.about, own).lower() for own in study.scales[1:])
        return f"{name} was {first}" + "".join(
            f", with {'an' if what[0] == 'o' else 'a'} {what} of {text}"
            for what, text in zip(headings, others, strict=True)
        )

    return list(map(clause, effects))


def _proportions(study: Study, member: Any, effects: list[Effect]) -> Iterator[str]:
    view = replace(study.shown, effects=tuple(effects))
    parts = [own for own in parts_of_total(view) if own.role in ("indirect", "eliminated")]
    if not (parts and view.having("total")):
        return
    frame = member._proportions(view, study.alpha)
    for effect in parts:
        row, name = frame.loc[effect.name], phrase(effect, view, study.labels)
        if np.isnan(row["estimate"]):
            continue
        if not row["bounded"]:
            yield "The total effect's interval includes zero, so we give no proportion of it."
            return
        if row["opposite_signs"]:
            yield opened(
                f"{name} and the rest of the total have opposite signs, so it is no share of it."
            )
        else:
            percent = study.stated(100 * row[["estimate", "ci_lower", "ci_upper"]], 0, unit="%")
            yield f"{opened(name)} was {percent} of the total difference."


def _differences(study: Study) -> Iterator[str]:
    """Between groups, or along the moderator."""
    result, question = study.result, study.about.question
    if hasattr(result, "test_equality"):
        tests = [
            f"{p_text(float(result.test_equality(own.name).pvalue))} for "
            f"{phrase(own, study.shown, study.labels)} {study.place('', own)}".rstrip(", ")
            for own in study.shown.effects[: 2 * MOST]
            if own.name in result._testable
        ]
        text = "Tests that an effect, as a difference, is the same in all groups gave"
        yield f"{text} {joined(tests)}." * bool(tests)
    elif question.graded and question.n_compared == 1 and len(question.moderator_at) > 1:
        stems = {own.stem: own for own in study.comparisons[0]}
        frame = result.moderation(study.alpha).filter(list(stems), axis=0).dropna(subset="estimate")
        digits = rounding.chosen_digits(None, frame[["ci_lower", "ci_upper"]].to_numpy())
        changes = [
            f"{phrase(stems[stem], study.shown, study.labels)} by {study.stated(row, digits)}"
            for stem, row in frame.iterrows()
        ]
        unit = f"As differences, each unit of {study.name(question.moderator)}"
        yield f"{unit} changed {joined(changes)}." * bool(changes)


def _figures(study: Study) -> Iterator[Block]:
    question, shown = study.about.question, study.shown
    options: dict[str, Any] = {"labels": study.labels, "words": study.words, "alpha": study.alpha}
    arms = list(dict.fromkeys(question.arms[own.arm] for own in shown.effects))
    if len(study.members) > 1:
        figure = study.result.plot_effects(effects=shown.names, scale=study.scales[0], **options)
        yield study.picture(figure, "The effects in each group")
    for group, member in study.members.items() if len(study.members) <= MOST else ():
        if question.moderator:
            figure = member.plot_moderation(effects=shown.names, **options)
            yield study.picture(figure, f"The effects by {study.name(question.moderator)}", group)
            continue
        yield from _diagrams(study, group, member, arms if len(arms) <= MOST else arms[-1:])
        if question.dosing == "doses" and len(arms) > 1 and hasattr(member, "plot_curve"):
            figure = member.plot_curve(along="dose", effects=shown.names, **options)
            yield study.picture(figure, "The effects by dose", group)


def _diagrams(study: Study, group: str, member: Any, arms: list[str]) -> Iterator[Block]:
    about, scale, alpha = study.about, study.scales[0], study.alpha
    links = attempt(lambda: member._links_shown(alpha))
    for arm in arms:
        own = tuple(each for each in study.shown.effects if about.levels[each.arm] == arm)
        view = replace(study.shown, effects=own)
        frame, named = member._frame(view, alpha, scale), study.named
        figure = diagram.plot_diagram(
            frame, view, about, links, None, scale, alpha, named, study.digits
        )
        which = f", for {study.arm(view.effects[0].arm)}" * (about.question.n_compared > 1)
        yield study.picture(figure, f"Path diagram{which}", group)


def _balance(study: Study) -> Iterator[Block]:
    if study.records[0].fit.method.estimator == "regression":
        yield Paragraph(
            ["No weights were estimated: the comparison rests on the regressions' form."]
        )
        return
    wanted = choosing.steps_behind(study.about.estimand, study.shown.names, None)
    fits = [own for each in study.members.values() for own in fits_of(each)]
    terms = pd.concat(own.balance() for own in fits)
    terms = terms[terms["weights"].isin(wanted)]
    steps = pd.concat(own.diagnostics().filter(wanted, axis=0) for own in fits)
    sentences = []
    if len(terms):
        after = terms["after"].max()
        sentences.append(
            "The largest standardised difference between a term's mean and its target was "
            f"{terms['before'].max():.2f} before weighting, and "
            f"{'below 0.01' if after < 0.005 else f'{after:.2f}'} after."
        )
    if len(steps := steps.dropna(subset="ess")):
        least = steps.iloc[steps["ess"].argmin()]
        sentences.append(
            f"The smallest effective sample size was {least['ess']:,.0f}, among "
            f"{least['rows']:,} weighted rows."
        )
    few = len(study.members) <= MOST and len(wanted) <= 3 * MOST and len(terms) > 0
    yield Paragraph([*sentences, f"{study.coming('Figure')} shows the balance." * few])
    for group, member in study.members.items() if few else ():
        first = fits_of(member)[0]
        figure = first.plot_balance(
            labels=study.labels, words=study.words, effects=study.shown.names
        )
        caption = (
            "Balance, as the standardised difference of each term's mean from its target (TASMD)"
        )
        yield study.picture(
            figure, caption + ", in the first imputation" * (first is not member), group
        )
