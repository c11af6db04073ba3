"""One record from the shards' parts. Each counts by its share of the population."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from statsmed._options import counted, listed
from statsmed.design.record import FixedEffects, Labels
from statsmed.design.screening.losses import loss_notes
from statsmed.design.specification import Specification
from statsmed.errors import DataError, DataWarning, Note
from statsmed.fitting.record import Fit, Inference, Record
from statsmed.learners.model import Learned
from statsmed.numerics.linalg import Array, symmetric_root
from statsmed.shards.dealing import Dealing
from statsmed.shards.faults import gist
from statsmed.shards.job import Part, Tally, named_contrasts
from statsmed.variance import two_way
from statsmed.variance.contrasts import standard_errors
from statsmed.variance.covariance import Covariance
from statsmed.weights.balance import Balance
from statsmed.weights.steps import StepReport

# The bias, in standard errors, is up to about the shards over the root of the effective size.
_LARGE_BIAS = 0.25
_COUNTS = "n_members n_weightless n_armless n_dropped arm_sizes cells dropped_by_arm"


def shares_of(parts: Sequence[Part]) -> Array:
    masses = np.array([part.mass for part in parts])
    return masses / masses.sum()


def combined(parts: Sequence[Part], spec: Specification, dealing: Dealing) -> Record:
    if len({part.labels.question for part in parts}) > 1:
        raise DataError(
            "Some shards lack an arm or a level that others have, so they answer different "
            "questions. Raise shard_rows, or leave out or merge what is so rare."
        )
    shares = shares_of(parts)
    labels, fit = _labels(parts, shares, dealing), _fit(parts, shares)
    notes = (*loss_notes(labels, spec.weighable), *_sharding_notes(parts, fit), *fit.notes)
    inference, balance = _inference(parts, shares), _balance(parts, shares)
    return Record(labels, None, replace(fit, notes=notes), inference, None, balanced=balance)


def sketches(parts: Sequence[Part]) -> dict[int, Array]:
    """By step, a sample of the weights that includes the most extreme."""
    found, shares = {}, shares_of(parts)
    for step in parts[0].sketches:
        bulk, ends = (
            np.concatenate([s * p.sketches[step][j] for s, p in zip(shares, parts, strict=True)])
            for j in (0, 1)
        )
        ends, count = np.sort(ends), len(parts[0].sketches[step][1]) // 2
        found[step] = np.concatenate([ends[:count], bulk, ends[-count:]])
    return found


def _total(values: Iterable[Any]) -> Any:
    """Of numbers, or of nested tuples of them."""
    given = list(values)
    return tuple(map(_total, zip(*given, strict=True))) if np.ndim(given[0]) else sum(given)


def _union(lists: Iterable[Iterable[Any]]) -> tuple[Any, ...]:
    """In the order of the longest."""
    ordered = sorted(map(tuple, lists), key=len, reverse=True)
    return tuple(dict.fromkeys(item for own in ordered for item in own))


def _labels(parts: Sequence[Part], shares: Array, dealing: Dealing) -> Labels:
    each = [part.labels for part in parts]
    ranges, lost = np.array([own.outcome_range for own in each]), Counter[str]()
    for own in each:
        lost.update(dict(own.dropped_by_column))
    if (survival := each[0].survival) is not None:
        times = [own.survival for own in each if own.survival]
        survival = replace(
            survival,
            last_time=min(own.last_time for own in times),
            counts=_total(own.counts for own in times),
            competing=_union(own.competing for own in times),
            cox_arms=_union(own.cox_arms or () for own in times),
        )
    return replace(
        each[0],
        **{name: _total(getattr(own, name) for own in each) for name in _COUNTS.split()},
        outcome_range=(float(ranges.min()), float(ranges.max())),
        outcome_sd=float(np.sqrt(shares @ [(own.outcome_sd or 0) ** 2 for own in each])),
        binary=all(own.binary for own in each),
        equal_weights=all(own.equal_weights for own in each),
        redundant=tuple(t for t in each[0].redundant if all(t in own.redundant for own in each)),
        dropped_by_column=tuple(lost.most_common()),
        survival=survival,
        fixed_effects=_fixed_effects(parts, shares, dealing),
        n_shards=len(parts),
    )


def _count(tallies: Sequence[Tally]) -> int:
    cut = np.unique(np.concatenate([own.cut.index for own in tallies]))
    return sum(own.whole for own in tallies) + len(cut)


def _fixed_effects(parts: Sequence[Part], shares: Array, dealing: Dealing) -> FixedEffects | None:
    each = [part.labels.fixed_effects for part in parts if part.labels.fixed_effects]
    if not each:
        return None
    counts = (_count([part.groups[way] for part in parts]) for way in dealing.fixed)
    by_way = dict(zip(dealing.fixed, counts, strict=True))
    # A group that was cut has left only if all its pieces have.
    used = [part.groups[dealing.unit].cut.index.to_numpy() for part in parts]
    offered = [part.offered for part in parts]
    n_pieces = sum(map(len, offered)) - sum(map(len, used))
    n_cut = len(np.setdiff1d(np.concatenate(offered), np.concatenate(used)))
    masses = shares / (1 - np.array([own.share_left for own in each]))
    return replace(
        each[0],
        counts=(by_way.pop(dealing.unit), *by_way.values()),
        n_groups_left=max(sum(own.n_groups_left for own in each) - n_pieces, 0) + n_cut,
        n_rows_left=sum(own.n_rows_left for own in each),
        share_left=float(1 - 1 / masses.sum()),
    )


def _fit(parts: Sequence[Part], shares: Array) -> Fit:
    each = [part.fit for part in parts]
    method, alike = each[0].method, len({own.terms for own in each}) == 1
    if isinstance(method.model, Learned):
        models: list[Any] = [own.method.model for own in each]
        explained = np.average([own.explained for own in models], 0, shares)
        method = replace(method, model=replace(method.model, explained=explained))
    by_step = zip(*(own.reports for own in each), strict=True)
    return replace(
        each[0],
        method=method,
        means=shares @ [own.means for own in each],
        reports=tuple(_report(own, shares, alike) for own in by_step),
        effective_sizes=1 / (shares**2 @ [1 / own.effective_sizes for own in each]),
        largest_weights=np.max(shares[:, None] * [own.largest_weights for own in each], axis=0),
        terms=tuple(map(_union, zip(*(own.terms for own in each), strict=True))),
        notes=_gathered([own.notes for own in each]),
    )


def _report(each: Sequence[StepReport], shares: Array, alike: bool) -> StepReport:
    def over(combine: Any, name: str) -> Any:
        values = [getattr(own, name) for own in each]
        return None if any(value is None for value in values) else combine(values)

    return StepReport(
        **{name: over(max, name) for name in ("iterations", "tolerance", "duality_gap")},
        **{name: over(sum, name) for name in ("j_statistic", "j_df", "clipped")},
        coefficients=over(shares.dot, "coefficients") if alike else None,
    )


def _gathered(by_shard: Sequence[Sequence[Note]]) -> tuple[Note, ...]:
    """Each kind of note once, in the words of the first shard that has it."""
    kinds: dict[Note, list[Note]] = {}
    for note in (note for own in by_shard for note in own):
        kinds.setdefault(replace(note, text=gist(note.text)), []).append(note)
    count = len(by_shard)
    return tuple(
        first
        if len(rest) == count - 1 and kind == first
        else first.prefixed(f"In {len(rest) + 1} of {count} shards, as in this one: ")
        for kind, (first, *rest) in kinds.items()
    )


def _sharding_notes(parts: Sequence[Part], fit: Fit) -> list[Note]:
    notes, merged = [], sum((part.merged for part in parts), Counter[str]())
    if merged:
        levels = (f"{name} ({counted(rows, 'row')})" for name, rows in merged.most_common())
        text = (
            f"Too rare to balance within a shard: {listed(levels)}. These rows stay in the "
            "analysis, taken as having the term's commonest level, so their own is not adjusted "
            "for. Raise shard_rows, or merge those levels with similar ones."
        )
        notes.append(Note(text, DataWarning))
    if len(parts) > _LARGE_BIAS * np.sqrt(size := np.nanmin(fit.effective_sizes)):
        text = (
            f"{len(parts)} shards are many for an effective sample size of {size:,.0f}. Each has "
            "a small sample's bias, which averaging does not remove, and which may reach a "
            "quarter of a standard error or more. Raise shard_rows."
        )
        notes.append(Note(text, DataWarning))
    return notes


def _inference(parts: Sequence[Part], shares: Array) -> Inference:
    first, contrasts = parts[0].inference, named_contrasts(parts[0].labels.estimand)
    matrix = np.tensordot(shares**2, [part.spread for part in parts], 1)
    by_way = list(zip(*(part.scores for part in parts), strict=True))
    products = [_products(tallies, shares) for tallies in by_way]
    if len(products) > 1:
        scores = two_way.combined(*map(symmetric_root, products))
        products = [scores @ scores.T]
    matrix = matrix + sum(products)
    counts = sorted(map(_count, by_way[:2]))
    df = np.array([part.df for part in parts])
    if any(len(own.cut) for tallies in by_way for own in tallies):
        # A large cluster has its share of every shard, so each has about the whole's freedom.
        df = df.mean(axis=0)
    else:
        errors = [standard_errors(contrasts, part.inference.covariance.matrix) for part in parts]
        variances = (shares[:, None] * errors) ** 2 + 1e-300
        with np.errstate(divide="ignore"):
            df = 1 / ((variances / variances.sum(axis=0)) ** 2 / df).sum(axis=0)
    clusters = " by ".join(map(str, counts)) + " clusters"
    return replace(
        first,
        covariance=Covariance(matrix, float(np.nanmin(df))).knowing(contrasts, df),
        description=re.sub(r"\d+( by \d+)? clusters", clusters, first.description),
        notes=_gathered([part.inference.notes for part in parts]),
    )


def _products(tallies: Sequence[Tally], shares: Array) -> Array:
    cut = pd.concat([own.cut * share for own, share in zip(tallies, shares, strict=True)])
    scores = cut.groupby(level=0).sum().to_numpy()
    return scores.T @ scores + np.tensordot(shares**2, [own.products for own in tallies], 1)


def _balance(parts: Sequence[Part], shares: Array) -> Balance:
    """The shards' distances on average, which the whole's do not exceed."""
    tables = []
    for own in (part.balance for part in parts):
        columns = [own.before, own.after, *([] if own.correlations is None else own.correlations.T)]
        index = pd.MultiIndex.from_arrays([own.positions, own.terms])
        tables.append(pd.DataFrame(np.column_stack(columns), index))
    pairs = list(zip(tables, shares, strict=True))
    sums, masses = (
        pd.concat(each).groupby(level=[0, 1], sort=False).sum()
        for each in ([own * s for own, s in pairs], [own.notna() * s for own, s in pairs])
    )
    table = (sums / masses).sort_index(level=0, sort_remaining=False, kind="stable")
    (positions, terms), values = zip(*table.index, strict=True), table.to_numpy(float)
    correlations = values[:, 2:] if values.shape[1] > 2 else None
    return Balance(np.array(positions), terms, values[:, 0], values[:, 1], correlations)
