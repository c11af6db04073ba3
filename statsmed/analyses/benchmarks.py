"""Observed covariates as yardsticks for a hidden confounder."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from statsmed._options import check_range, listed, suggestion
from statsmed.analyses.sensitivity import BiasScale, Exposure, bias_scales
from statsmed.design.record import Design
from statsmed.errors import EstimationError, Note, OptionError, concerning
from statsmed.fitting.record import Record
from statsmed.means.estimate import Estimate
from statsmed.numerics.linalg import Array, gram, inverse_root
from statsmed.numerics.observed import Whole
from statsmed.numerics.sample import Sample
from statsmed.weights.regression import ImpliedWeights
from statsmed.weights.steps import Scheme, Weighting, Weights

# Sampling weights must be positive, and first-step weights need not be.
_LEAST_RELATIVE_WEIGHT = 0.01
# A twin of a covariate that explains half of a mediator would explain all the rest.
_LARGEST_LINK = 0.49
_LARGEST_CF_D = 0.99
_MULTIPLE = re.compile(r"(\d*\.?\d+) ?[x\N{MULTIPLICATION SIGN}] (.+)")


class Benchmarks(NamedTuple):
    """By name: cf_y and cf_d for each exposed mean, and the change in every mean without it."""

    strengths: dict[str, Array]
    changes: dict[str, Array]
    notes: list[Note]


def measure_benchmarks(record: Record, benchmark: Any, multiples: Any) -> Benchmarks:
    factors = _items(multiples) or [None]
    for factor in factors:
        check_range("multiples", factor, 0, np.inf)
    measured: dict[frozenset[str], tuple[Array, Array, bool]] = {}
    strengths, changes, too_tied = {}, {}, {}
    for name, times, columns in _read(record.design, benchmark):
        if columns not in measured:
            measured[columns] = _measure(record, name, set(columns))
        own, change, too_tied[name] = measured[columns]
        cf_y, cf_d = own.T
        for k in (times * factor for factor in factors):
            label = name if k == 1 else f"{k:g} x {name}"
            # The gain in mean squared weight is cf_d / (1 - cf_d), and that is what multiplies.
            strengths[label] = np.column_stack([k * cf_y, k * cf_d / (1 + (k - 1) * cf_d)])
            changes[label] = change
    notes = []
    if unknown := [name for name, own in changes.items() if np.isnan(own).all()]:
        text = f"The model cannot be fitted without {listed(unknown)}, so the change is unknown."
        notes.append(Note(text))
    if capped := [name for name, own in strengths.items() if (own > 1).any()]:
        text = (
            f"No confounder can explain as much of the outcome as {listed(capped)}: less than that "
            "is left unexplained. The benchmark's cf_y is capped at 1."
        )
        notes.append(Note(text))
    if tied := [name for name, own in too_tied.items() if own]:
        text = (
            f"No confounder can be as tied to the mediators as {listed(tied)}, which explains half "
            "of them or more. The benchmark is nearly the strongest that there can be; a weaker "
            "covariate says more."
        )
        notes.append(Note(text))
    return Benchmarks({name: np.minimum(own, 1) for name, own in strengths.items()}, changes, notes)


def multiple_of(name: str) -> tuple[float, str]:
    """3 and "age", from "3 x age"."""
    found = _MULTIPLE.fullmatch(name)
    return (float(found[1]), found[2]) if found else (1.0, name)


def _items(given: Any) -> list[Any]:
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def _read(design: Design, benchmark: Any) -> list[tuple[str, float, frozenset[str]]]:
    """Each benchmark's name, multiple and basis columns."""
    if isinstance(benchmark, Mapping):
        named = [(str(name), _items(members)) for name, members in benchmark.items()]
    else:
        groups = map(_items, [] if benchmark is None else _items(benchmark))
        named = [(" + ".join(map(str, members)), members) for members in groups]
    found = []
    for name, members in named:
        if not members:
            raise OptionError("A benchmark is an empty group. Name at least one covariate in it.")
        times, plain = (1.0, name) if design.columns_of(name) else multiple_of(name)
        check_range("A benchmark's multiple", times, 0, np.inf)
        members = [plain] if members == [name] else members
        found.append((plain, times, frozenset().union(*(_columns(design, m) for m in members))))
    return found


def _columns(design: Design, name: Any) -> set[str]:
    columns = design.columns_of(name) if isinstance(name, str) else set()
    variables = [design.origins[column][1:] for column in columns]
    if all(set(own) & set(design.mediator_blocks) for own in variables):
        raise OptionError(
            f"benchmark {name!r} is not a covariate of the model. "
            + suggestion(name, design.labels.covariates)
        )
    return columns


def _measure(record: Record, name: str, columns: set[str]) -> tuple[Array, Array, bool]:
    """The twin's strengths; the change without `columns`; and whether there can be no twin."""
    method, long = record.fit.method, record.estimate
    method.scheme.for_other_terms()
    with concerning(f"the benchmark {name!r}"):
        try:
            short = method.refit(without_columns(long.sample, columns), record.estimand)
            change = short.means - long.means
        except EstimationError:
            if long.model.learns:
                raise
            # The bounds stand without it.
            short, change = long, np.full(len(long.means), np.nan)
        strengths, links = _twin_strengths(method.scheme, long, short, columns)
    return strengths, change, bool((links > _LARGEST_LINK).any())


def _randomising(weighting: Weighting) -> Array:
    """The first steps' relative weights, under which no covariate predicts the treatment.

    A hidden confounder is assumed not to predict it, so benchmarks are measured here. In the
    sample as drawn, a covariate's links with the treatment and with the mediators can cancel
    in the weights, and a strong confounder then looks harmless.
    """
    relative = np.zeros(len(weighting.sample))
    for own in weighting.steps.values():
        if not own.task.parents:
            relative[own.task.rows] = np.maximum(
                own.weights / own.task.base, _LEAST_RELATIVE_WEIGHT
            )
    return relative


def without_columns(sample: Sample, columns: set[str]) -> Sample:
    basis = sample.basis.without(columns)
    shared = sample.outcome_basis is sample.basis
    outcome_basis = basis if shared else sample.outcome_basis.without(columns)
    return replace(sample, basis=basis, outcome_basis=outcome_basis)


def _learned_shape(long: Estimate, short: Estimate) -> dict[str, Array]:
    """What a learner makes of the covariates that `short` lacks, which need be no straight line."""
    if not long.model.learns:
        return {}
    known = [mean for mean in Exposure.of(long.weighting.estimand).means if mean in long.stages]
    first_stages = ([[*own.stages[mean]][-1].fitted for mean in known] for own in (long, short))
    return (
        {"learned shape": np.subtract(*map(np.array, first_stages)).mean(axis=0)} if known else {}
    )


def _twin_strengths(
    scheme: Scheme, long: Estimate, short: Estimate, columns: set[str]
) -> tuple[Array, Array]:
    """cf_y and cf_d, by mean, of an independent confounder with the coefficients of `columns`.

    Given the mediators the two are correlated, which hides part of what `columns` gain. If they
    explain a share r of the mediators, the twin gains 1 / (1 - 2 r) times as much, in the outcome
    and in the log of the mean squared weight (Cinelli and Hazlett 2020, section 4.4).
    """
    weighting, estimand = long.weighting, long.weighting.estimand
    if shape := _learned_shape(long, short):
        basis = long.sample.basis.with_covariates(shape)
        weighting = scheme.weigh(replace(long.sample, basis=basis), estimand)
    relative = _randomising(weighting)
    sample = replace(weighting.sample, members=None).reweighted(relative)
    response = Whole(long.response.values, long.response.excess).take(relative > 0)
    samples = sample, without_columns(sample, {*columns, *shape})

    def scales(scheme: Scheme) -> list[list[BiasScale | None]]:
        models = (own.model.take(relative > 0) for own in (long, short))
        return [
            bias_scales(scheme.weigh(s, estimand), m, response)
            for s, m in zip(samples, models, strict=True)
        ]

    longer, shorter = linear = scales(scheme)
    # Weights that do not balance a covariate exactly can miss a gain that linear ones show.
    if not all(own.exact for own in weighting.steps.values()):
        linear = scales(ImpliedWeights())
    strengths, links = np.full((len(longer), 2), np.nan), np.zeros(len(longer))
    for j, (one, other) in enumerate(zip(longer, shorter, strict=True)):
        if one and other:
            links[j] = _link(one.step, other.step)
            factor = 1 / (1 - 2 * min(links[j], _LARGEST_LINK))
            with np.errstate(divide="ignore", invalid="ignore"):
                cf_y = factor * (other.residual_variance / one.residual_variance - 1)
            pairs = (one, other), (linear[0][j], linear[1][j])
            cf_d = (
                1
                - min(b.mean_squared_weight / a.mean_squared_weight for a, b in pairs if a and b)
                ** factor
            )
            strengths[j] = np.fmax([cf_y, min(cf_d, _LARGEST_CF_D)], 0)
    return strengths, links


def _link(long: Weights, short: Weights) -> float:
    """The largest share of a combination of the mediators that only the longer covariates explain.

    The mediators are the terms that both steps have, so no product with the benchmark counts.
    """
    mediators, arms = (
        short.task.columns[:, short.task.basis.widths[0] :],
        [short, *short.task.parents],
    )
    left = np.zeros((2, mediators.shape[1], mediators.shape[1]))
    for total, task in zip(left, (long.task, short.task), strict=True):
        for rows in (own.task.rows for own in arms):
            covariates = task.sample.regression(rows, 0, task.basis)
            residuals = [
                covariates.residuals(own, covariates.coefficients(own)) for own in mediators[rows].T
            ]
            total += gram(np.reshape(residuals, (-1, rows.stop - rows.start)).T, covariates.weights)
    root = inverse_root(left[1])
    return 1 - float(np.linalg.eigvalsh(root.T @ left[0] @ root).min(initial=1))
