"""Observed covariates as yardsticks for a hidden confounder."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from statsmed._options import check_range, listed, suggestion
from statsmed.analyses.sensitivity import bias_scales
from statsmed.design.record import Design
from statsmed.errors import EstimationError, Note, OptionError, concerning
from statsmed.fitting.record import Record
from statsmed.numerics.linalg import Array
from statsmed.numerics.sample import Sample
from statsmed.weights.steps import Weighting

# Sampling weights must be positive, and first-step weights need not be.
_LEAST_RELATIVE_WEIGHT = 0.01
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
    measured: dict[frozenset[str], tuple[Array, Array]] = {}
    strengths, changes = {}, {}
    for name, times, columns in _read(record.design, benchmark):
        if columns not in measured:
            measured[columns] = _measure(record, name, set(columns))
        (cf_y, cf_d), change = measured[columns][0].T, measured[columns][1]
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


def _measure(record: Record, name: str, columns: set[str]) -> tuple[Array, Array]:
    record.fit.method.scheme.for_other_terms()
    with concerning(f"the benchmark {name!r}"):
        return _added_strengths(record, columns), _change(record, columns)


def _change(record: Record, columns: set[str]) -> Array:
    """The means without `columns`, less those with them, in the sample as it was drawn."""
    try:
        shorter = without_columns(record.design.sample, columns)
        return record.fit.method.refit(shorter, record.estimand).means - record.fit.means
    except EstimationError:
        # The bounds stand without it.
        return np.full(len(record.fit.means), np.nan)


def _as_if_randomised(weighting: Weighting) -> Sample:
    """The sample under its first-step weights, where no covariate predicts the treatment.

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
    return replace(weighting.sample, members=None).reweighted(relative)


def without_columns(sample: Sample, columns: set[str]) -> Sample:
    basis = sample.basis.without(columns)
    shared = sample.outcome_basis is sample.basis
    outcome_basis = basis if shared else sample.outcome_basis.without(columns)
    return replace(sample, basis=basis, outcome_basis=outcome_basis)


def _added_strengths(record: Record, columns: set[str]) -> Array:
    """cf_y and cf_d, by mean, of a confounder that gains as much again as `columns` gain."""
    method, sample = record.fit.method, _as_if_randomised(record.estimate.weighting)
    longer, shorter = (
        bias_scales(method.scheme.weigh(own, record.estimand), method.model.family)
        for own in (sample, without_columns(sample, columns))
    )
    strengths = np.full((len(longer), 2), np.nan)
    for own, long, short in zip(strengths, longer, shorter, strict=True):
        if long and short:
            with np.errstate(divide="ignore", invalid="ignore"):
                cf_y = short.residual_variance / long.residual_variance - 1
            own[:] = np.fmax([cf_y, 1 - short.mean_squared_weight / long.mean_squared_weight], 0)
    return strengths
