"""A design in which no slope varies with the treatment, for the product of coefficients."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from statsmed.design.fixed_effects import spare_rows
from statsmed.design.products import curve_name
from statsmed.design.record import Design, Labels
from statsmed.errors import DataError, NotApplicableError
from statsmed.estimands.chains import AS_IS, Question, Setting
from statsmed.means.censoring import FollowUp
from statsmed.numerics.altered import Altered, derived_basis
from statsmed.numerics.basis import CODED, Basis
from statsmed.numerics.linalg import Array
from statsmed.numerics.sample import Sample

_REFUSALS = {
    "four-way": "measures the interaction that interaction=False leaves out",
    "surrogate": "has no treatment in its outcome regression, and so no interaction to leave out",
    "controlled": "fits each level of the mediator on its own, unless mediator_at names the levels",
}


def has_product(question: Question) -> bool:
    return question.kind not in _REFUSALS or (question.kind == "controlled" and question.replaced)


def pooled_labels(labels: Labels) -> Labels:
    if not has_product(question := labels.question):
        raise NotApplicableError(
            f"estimand={question.kind!r} {_REFUSALS[question.kind]}. Use interaction=True."
        )
    if question.dosing:
        dose, curve = question.treatment, curve_name(question.treatment)
        product = f"{dose}:{question.moderator}"
        kept = (
            t
            for t in labels.outcome_terms or ()
            if t == product or (t != curve and not (":" in t and dose in t.split(":")))
        )
        return replace(labels, outcome_terms=labels.outcome_terms and tuple(kept))
    return replace(labels, question=replace(question, dosing="levels", obstacles=()))


def pooled_design(design: Design) -> tuple[Design, Array]:
    """The design, and the old position of each row of its sample."""
    labels, sample = pooled_labels(design.labels), design.sample
    if design.labels.question.dosing:
        basis = sample.outcome_basis.without(_varying(design))
        sample, order = replace(sample, basis=basis, outcome_basis=basis), np.arange(len(sample))
        # Censoring is modelled as it was.
        if isinstance(sample.outcome, FollowUp) and sample.outcome.basis is None:
            sample = replace(sample, outcome=replace(sample.outcome, basis=design.sample.basis))
    else:
        sample, order = _one_arm(design, labels)
    return replace(design, sample=sample, order=design.order[order], labels=labels), order


def sharing_groups(design: Design) -> Design:
    """The design; but if the groups are too small for effects in each arm, with one for all arms.

    That is so for pairs of siblings. The mediators' slopes still differ between the arms.
    """
    labels, fixed = design.labels, design.labels.fixed_effects
    spare, _, width = spare_rows(design.sample, labels.estimand)
    if spare > width or fixed is None:
        return design
    error = DataError(
        f"Beyond one row for each group of {fixed.names[0]}, too few are left for the terms. Use "
        "fewer terms or coarser groups, or use the groups for clusters alone."
    )
    if labels.question.dosing or labels.question.kind in _REFUSALS:
        raise error
    labels = replace(pooled_labels(labels), fixed_effects=replace(fixed, shared=True))
    sample, order = _one_arm(design, labels, products=True)
    spare, _, width = spare_rows(sample, labels.estimand)
    if spare <= width:
        raise error
    origins, treatment = dict(design.origins), labels.treatment
    for name in (own for own in sample.basis.names if own not in origins):
        partner = next(
            (v[1:] for own, v in design.origins.items() if name.endswith(f"]:{own}")), ()
        )
        origins[name] = (":".join([treatment, *partner]), treatment, *partner)
    return replace(design, sample=sample, order=design.order[order], labels=labels, origins=origins)


def _varying(design: Design) -> set[str]:
    """The default curve in the dose, and its products with all but the moderator."""
    question = design.labels.question
    dose, kept = question.treatment, {question.treatment, question.moderator}
    return {
        name
        for name, (term, *variables) in design.origins.items()
        if term == curve_name(dose) or (dose in variables and not kept.issuperset(variables))
    }


def _one_arm(design: Design, labels: Labels, products: bool = False) -> tuple[Sample, Array]:
    """All the arms together, with a dummy for each but the control, which steps then set.

    `products` adds those of the dummies with the mediators' terms.
    """
    sample, question, cells = design.sample, labels.question, design.sample.cells
    arms, stages = (np.repeat(own.ravel(), cells.ravel()) for own in np.indices(cells.shape))
    order, old = np.argsort(stages, kind="stable"), sample.outcome_basis
    coded, count = old.select(-1, CODED), len(old.select(0, CODED))
    names = old.term_names(-1)
    moderators = [
        j for j, name in enumerate(names) if design.origins[name][1:] == (question.moderator,)
    ]
    dummies = [f"{question.treatment}[T.{arm}]" for arm in question.arms[1:]]
    added = (*dummies, *(f"{dummy}:{names[j]}" for j in moderators for dummy in dummies))

    later = range(count, len(names)) if products else ()
    crossed = {j: [f"{dummy}:{names[j]}" for dummy in dummies] for j in later}

    def marks(arm: int | None) -> Array:
        return (arms if arm is None else np.full(len(arms), arm))[:, None] == 1 + np.arange(
            len(dummies)
        )

    def terms(setting: Setting) -> Array:
        own = setting._replace(dose=None)
        values = old.values(coded) if own == AS_IS else Altered(old, own).values(coded)
        treated = marks(setting.dose)
        columns = [values[:, :count], treated, *(treated * values[:, [j]] for j in moderators)]
        for j in range(count, len(names)):
            columns += [values[:, [j]], treated * values[:, [j]]][: 1 + products]
        return np.hstack(columns)[order]

    counts = [
        count + len(added) + (len(old.select(block, CODED)) - count) * (1 + products * len(dummies))
        for block in range(len(old.widths))
    ]
    last = (own for j in range(count, len(names)) for own in (names[j], *crossed.get(j, ())))
    basis = derived_basis(terms, (*names[:count], *added, *last), counts, labels.estimand.settings)
    outcome = sample.outcome
    if isinstance(outcome, FollowUp):
        censoring = _with_arms(outcome.basis or sample.basis, marks(None), tuple(dummies), order)
        outcome = replace(replace(outcome, basis=None).take(order), basis=censoring)
    else:
        outcome = outcome.take(order)
    members = None if sample.members is None else sample.members[order]
    groups = None if sample.groups is None else sample.groups[order]
    return Sample(
        outcome, sample.shares[order], cells.sum(axis=0)[None], basis, basis, members, groups
    ), order


def _with_arms(basis: Basis, marks: Array, names: tuple[str, ...], order: Array) -> Basis:
    values = np.hstack([marks, basis.values(basis.select(-1, CODED))])[order]
    return derived_basis(lambda _: values, names + basis.term_names(-1), [values.shape[1]], ())
