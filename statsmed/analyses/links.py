"""The two links of a mediated effect: treatment to mediators, and mediators to outcome."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from statsmed.errors import NotApplicableError
from statsmed.estimands.chains import Group, Question
from statsmed.fitting.record import Record
from statsmed.means.estimate import Estimate
from statsmed.numerics.basis import CODED, Basis
from statsmed.numerics.linalg import Array, Projection
from statsmed.numerics.observed import Whole
from statsmed.variance.contrasts import Estimates
from statsmed.variance.covariance import Factors, Sandwich
from statsmed.variance.leverage import cluster_factors


class Link(NamedTuple):
    """Estimates, and their scores with a row for each. `spread` adds to their covariance."""

    values: Array
    scores: Array
    df: Array
    spread: Array

    @property
    def estimates(self) -> Estimates:
        def df(contrasts: Array) -> Array:
            return np.where(contrasts != 0, self.df, np.inf).min(axis=1)

        return Estimates(self.values, self.scores @ self.scores.T + np.diag(self.spread), df)

    def take(self, keep: Array) -> Link:
        return Link(*(each[keep] for each in self))


def has_links(question: Question) -> bool:
    return not question.moderator


@dataclass(frozen=True)
class Links:
    """Everything is by mediator term, in its own units. A redundant term is left out."""

    record: Record

    def __post_init__(self) -> None:
        if not has_links(question := self.record.estimand.question):
            raise NotApplicableError(
                f"With estimand={question.kind!r} and a moderator, each link varies with that "
                "column, so no one pair describes the effects. Use the effects' own intervals."
            )

    @cached_property
    def basis(self) -> Basis:
        """With a dose: its curve, and one slope for each mediator at all doses."""
        design, question = self.record.design, self.record.estimand.question
        if not question.has_dose:
            return design.sample.basis
        products = {
            name
            for name, (_, *variables) in design.origins.items()
            if question.treatment in variables
            and not design.mediator_blocks.keys().isdisjoint(variables)
        }
        return design.sample.outcome_basis.without(products)

    @cached_property
    def terms(self) -> Array:
        basis = self.basis
        coded = basis.select(-1, CODED).tolist()
        return np.array(
            [j for j in coded if basis.term_blocks[j] and basis.names[j] not in basis.redundant]
        )

    @cached_property
    def _values(self) -> Array:
        return self.basis.values(self.terms)

    @property
    def _first_steps(self) -> dict[int, int]:
        return self.record.estimand.first_steps

    @cached_property
    def _mediator_means(self) -> list[Estimate]:
        """Each term as the outcome of the first steps alone, learned if the outcome was."""
        own, first = self.record.estimate, self.record.estimand.without_later_steps
        solved = {j: own.weighting.steps[j] for j in self._first_steps.values()}
        solved = {j: replace(w, task=replace(w.task, estimand=first)) for j, w in solved.items()}
        weighting = replace(own.weighting, estimand=first, steps=solved)
        model = own.model.for_any_response()
        return [
            Estimate(weighting, own.estimator, model, Whole(column)).refitted()
            for column in self._values.T
        ]

    @cached_property
    def _mediator_scores(self) -> list[tuple[Estimates, Array]]:
        options, found = self.record.covariance_options, []
        leverages: dict[int, Factors] = {}
        for estimate in self._mediator_means:
            sandwich = Sandwich(estimate, options, leverages)
            scores = sandwich.scores()
            found.append((sandwich.covariance(scores).around(estimate.means), scores))
        return found

    def shift(self, arm: int) -> Link:
        """The effect of an arm, against the control, on each term."""
        contrast = np.zeros((1, len(self.record.estimand.steps)))
        contrast[0, [self._first_steps[0], self._first_steps[arm]]] = -1, 1
        values, errors, df = np.hstack([own.of(contrast) for own, _ in self._mediator_scores])
        scores = np.vstack([contrast @ own for _, own in self._mediator_scores])
        return Link(values, scores, df, np.maximum(errors**2 - (scores**2).sum(axis=1), 0))

    @property
    def outcome_arms(self) -> list[int]:
        estimand = self.record.estimand
        return sorted({estimand.steps[mean].group.arm for mean in estimand.identified})

    def slopes(self, arms: list[int], blocks: int = -1) -> Link:
        """Of the outcome on the terms up to a block. Several arms share all but the intercept."""
        own = self.record.estimate
        projection = self._regression(arms, blocks)
        functionals = self._functionals(projection, blocks)
        link = self._link(projection, functionals, [own.response.values] * len(functionals), arms)
        # A term that is constant in these rows has no slope there.
        known = [row.any() and projection.reaches(row / np.abs(row).max()) for row in functionals]
        return link._replace(values=np.where(known, link.values, np.nan))

    def passed_on(self, arm: int, shift: Link, block: int) -> Link:
        """The part of a block's `shift` that the earlier blocks' accounts for, within an arm."""
        basis = self.basis
        projection = self._regression([arm], block - 1)
        functionals = self._functionals(projection, block - 1)
        responses = list(self._values.T[basis.term_blocks[self.terms] == block])
        link = self._link(
            projection, np.tile(shift.values @ functionals, (len(responses), 1)), responses, []
        )
        slopes = np.array([functionals @ projection.coefficients(each) for each in responses])
        return link._replace(scores=link.scores + slopes @ shift.scores)

    def _functionals(self, projection: Projection, blocks: int) -> Array:
        """Each term's slope as a combination of the coefficients; zero beyond the block."""
        basis = self.basis
        own = np.array(
            [basis.own_coefficients(unit, blocks)[1:] for unit in np.eye(basis.widths[blocks])]
        )
        found = (self.terms[:, None] == basis.select(blocks, CODED)) @ own.T
        return np.pad(found, ((0, 0), (0, projection.matrix.shape[1] - found.shape[1])))

    def _regression(self, arms: list[int], blocks: int) -> Projection:
        sample = self.record.design.sample
        arms = [0] if self.record.estimand.question.dosing else arms
        masks = [sample.mask(sample.rows(Group(arm, "outcome"))) for arm in arms]
        # The shapes that a learner finds in the mediators would confound their slopes.
        shapes = [
            sum(
                own.stages[self._first_steps[arm]].fitted * mask
                for arm, mask in zip(arms, masks, strict=True)
            )
            for own in self._mediator_means
            if own.model.learns and set(arms) <= set(self._first_steps)
        ]
        shapes = [(own - own.mean()) / (own.std() or 1) for own in map(np.asarray, shapes)]
        return sample.pooled(arms, self.basis.columns(blocks), *map(np.asarray, shapes))

    def _link(
        self,
        projection: Projection,
        functionals: Array,
        responses: list[Array],
        censored: list[int],
    ) -> Link:
        """`censored` are the arms in which the response is the fit's own."""
        own, options = self.record.estimate, self.record.covariance_options
        factors: Array | float = 1.0
        if options.clusters is not None:
            factors = cluster_factors(projection, options.clusters)[0] if options.leverage else 1.0
        elif options.kind in ("HC2", "HC3"):
            factors = projection.corrections[0] ** (1 + (options.kind == "HC3"))
        loadings = np.array([projection.loadings(own) for own in functionals])
        influence, values = np.empty_like(loadings), np.empty(len(loadings))
        for j, response in enumerate(responses):
            coefficients = projection.coefficients(response)
            values[j] = functionals[j] @ coefficients
            influence[j] = loadings[j] * factors * projection.residuals(response, coefficients)
            for arm in [0][: len(censored)] if self.record.estimand.question.dosing else censored:
                rows = own.sample.rows(Group(arm, "outcome"))
                own.response.pullback(arm, rows, loadings[j, rows], influence[j])
        scores = self.record.sandwich.scores(influence)[-len(values) :]
        return Link(values, scores, self._df(loadings**2), np.zeros(len(values)))

    def _df(self, squares: Array) -> Array:
        """Satterthwaite's, for noise of one variance."""
        options = self.record.covariance_options
        if not options.use_t:
            return np.full(len(squares), np.inf)
        squares = squares if options.clusters is None else options.clusters.total(squares)
        squares = squares / np.maximum(squares.sum(axis=1, keepdims=True), 1e-300)
        most = self.record.inference.covariance.max_df
        return np.clip(1 / np.maximum((squares**2).sum(axis=1), 1e-300), 1, most)

    def listed(self) -> dict[tuple[str, str, str], tuple[float, float, float]]:
        """Estimate, standard error and df, by link, arm and term."""
        question, names = self.record.labels.question, self.basis.names
        arms, outcomes = [*question.arms, "outcome_data"], self.outcome_arms
        links = {
            ("treatment on mediator", arms[arm]): self.shift(arm)
            for arm in self._first_steps
            if arm and 0 in self._first_steps
        }
        links |= {
            ("mediator on outcome", arms[arm]): self.slopes([arm])
            for arm in outcomes
            if not question.dosing
        }
        if len(outcomes) > 1 or question.dosing:
            name = "pooled" + " arms" * ("pooled" in arms)
            links["mediator on outcome", name] = self.slopes(outcomes)
        return {
            (*key, names[term]): (value, error + 0 * value, df)
            for key, link in links.items()
            for term, value, error, df in zip(
                self.terms,
                link.values,
                np.sqrt(link.estimates.covariance.diagonal()),
                link.df,
                strict=True,
            )
        }
