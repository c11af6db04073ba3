"""A model's Dask frame, from reading the call to the result."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from statsmed._options import check_count, whole_seed
from statsmed.data.frames import has_column, is_dask
from statsmed.design import calls
from statsmed.design.build import build_design
from statsmed.design.record import Design
from statsmed.design.specification import Specification
from statsmed.design.target import ARM_TARGETS
from statsmed.errors import DataError, NotApplicableError, OptionError
from statsmed.formula.parser import variables_of
from statsmed.results.mediation import LazyWeights, MediationResults
from statsmed.shards import combining, dealing, frames, pilot
from statsmed.shards.faults import on, traced
from statsmed.shards.frames import KEY, PARTITION
from statsmed.shards.job import Job

_SHARD_ROWS = 1_000_000


class Plan:
    """A frame that makes one shard is read into memory, and has a `design` like any other."""

    def __init__(
        self,
        formula: str,
        scope: Any,
        subset: Any,
        call: dict[str, Any],
        shard_rows: int | None,
        progress: bool | None,
    ) -> None:
        self.shard_rows = _SHARD_ROWS if shard_rows is None else shard_rows
        check_count("shard_rows", self.shard_rows, 1)
        _check_call(call)
        self.data, self.progress, self.tied = _subset(call["data"], subset), progress, False
        empty = frames.blank(self.data)
        spec = calls.from_formula(formula, scope=scope, **{**call, "data": empty})
        self.used = _used_columns(spec)
        total = frames.length(self.data, spec.treatment)
        self.count = max(total // self.shard_rows, 1)
        self.design: Design | None = None
        if self.count == 1:
            self.spec = on(spec, frames.computed(self._marked(), progress, "Reading"))
            with traced(self.spec, ""):
                self.design = build_design(self.spec)
            self.labels = self.design.labels
            return
        self.fixed = dealing.fixed_ways(spec)
        sample, nobs, self.tied = pilot.draw(self._marked(), spec, total, progress)
        if self.tied:
            sample = pilot.draw(self._marked(), spec, total, progress)[0]
        with traced(spec := on(spec, sample), f"a sample of {len(sample):,} rows"):
            self.spec, labels = pilot.settled(spec)
        # Only a fit counts the rows by arm.
        sizes = (0,) * len(labels.arm_sizes)
        self.labels = replace(labels, arm_sizes=sizes, n_armless=nobs, n_shards=self.count)

    def _marked(self, options: Any = None) -> Any:
        return frames.marked(self.data, self.used, list(self._named(options)), self.tied)

    def _named(self, options: Any) -> Iterator[Hashable]:
        """The columns that options name."""
        if is_dask(options):
            raise OptionError(
                "With a Dask frame, an option takes a column's name, not the column. Add it with "
                "data.assign if need be."
            )
        if isinstance(options, Mapping):
            # Elsewhere text is a choice, which may happen to be the name of a column too.
            options = [
                own
                for key, own in options.items()
                if key in ("groups", "strata") or not isinstance(own, str)
            ]
        if isinstance(options, list | tuple):
            for each in options[:100]:
                yield from self._named(each)
        elif isinstance(options, str) and options in self.data.columns:
            yield options

    def fetch(self, options: Any) -> None:
        """Add to the frame in memory the columns that options name."""
        frame = self.spec.source.frame
        names = [name for name in self._named(options) if name not in frame]
        if self.count > 1 or not names:
            return
        fresh = frames.computed(self._marked(names), self.progress, "Reading")
        old, new = (pd.MultiIndex.from_frame(own[[PARTITION, KEY]]) for own in (frame, fresh))
        if ((places := new.get_indexer(old)) < 0).any():
            raise DataError(
                "The Dask frame has other rows than when the model was built. Build it again, from "
                "data.persist() if the rows are random."
            )
        for name in names:
            frame[name] = fresh[name].array.take(places)

    def fit(self, model: Any, options: dict[str, Any]) -> MediationResults:
        if self.count > 1:
            return self._fit_shards(model, options)
        self.fetch(options)
        twin = copy.copy(model)
        twin._plan = None
        record = twin.fit(**options)._record
        weights = partial(self._weights_from_memory, MediationResults(model, record))
        return MediationResults(model, record, lazy=LazyWeights(weights))

    def _weights_from_memory(self, results: MediationResults) -> Any:
        weights = results.weights.set_axis(results._record.design.rows.positions)
        marks = frames.from_memory(self.spec.source.frame[[PARTITION, frames.ROW]])
        return frames.returned(marks, lambda *_: weights, list(weights), self.data)

    def _fit_shards(self, model: Any, options: dict[str, Any]) -> MediationResults:
        if isinstance(tolerance := options.get("tolerance"), str) and tolerance == "tune":
            raise NotApplicableError(
                "tolerance='tune' resamples all the rows at once, which shards cannot. Use "
                "tolerance='stable'."
            )
        rng, progress = options.get("rng"), options.get("progress", self.progress)
        seed = whole_seed(0 if rng is None else rng)
        data, ways = self._marked(options), dealing.cluster_ways(options, self.data)
        by_default = self.fixed and options.get("cov_type") is None and not options.get("cov_kwds")
        labelled = frames.marked(self.data, [*sum((*self.fixed, *ways), ())], (), False)
        dealt = dealing.deal(
            labelled, self.count, self.shard_rows, seed, self.fixed, None if by_default else ways
        )
        own = {**options, "rng": seed, "progress": False}
        own |= {"cov_type": "HC2"} if by_default and not dealt.clusters else {}
        own.pop("n_jobs", None)
        job, shards = Job(type(model), self.spec, own, dealt), frames.dealt(data, dealt, self.count)
        parts = frames.each(shards, job, progress, "Fitting")
        if (spec := _with_all_losses(self.spec, parts)) is not None:
            parts = frames.each(shards, job := replace(job, spec=spec), progress, "Fitting")
        record = combining.combined(parts, self.spec, dealt)
        fitted = type(model)._from_design(record.labels, None, None, model.formula)
        fitted._plan = self
        work = partial(job.weights, sum(part.mass for part in parts))
        weights = partial(frames.returned, shards, work, record.estimand.step_names, self.data)
        for note in record.fit.notes + record.inference.notes:
            note.emit()
        lazy = LazyWeights(weights, combining.sketches(parts))
        return MediationResults(fitted, record, parts[0].findings, lazy)


def _check_call(call: dict[str, Any]) -> None:
    if call["estimand"] == "surrogate":
        raise NotApplicableError(
            "estimand='surrogate' takes no Dask frame, since it joins two samples. Collect the "
            "columns that it uses, or a sample of the rows, with compute()."
        )
    for name in "sample_weights", "target":
        if not (call[name] is None or isinstance(call[name], str)):
            raise OptionError(
                f"With a Dask frame, {name} takes a column's name. Add the column with data.assign."
            )


def _subset(data: Any, subset: Any) -> Any:
    if not hasattr(data, "columns") or not hasattr(data, "dtypes") or data.ndim != 2:
        raise DataError("data must be a Dask frame, not a series or a bag. Convert it to one.")
    mask = subset(data) if callable(subset) else subset
    if mask is not None and not (is_dask(mask) and mask.ndim == 1 and mask.dtype.kind == "b"):
        raise OptionError("With a Dask frame, subset takes a mask, as in subset=data['age'] > 30.")
    return data if mask is None else data[mask]


def _used_columns(spec: Specification) -> list[Hashable]:
    names = [spec.treatment, *spec.outcome.variables, *variables_of(spec.all_terms)]
    names += [spec.sample_weights] + [spec.target] * (spec.target not in ("all", *ARM_TARGETS))
    frame = spec.source.frame
    if spec.sample_weights is not None:
        spec.source[spec.sample_weights]
    return [name for name in dict.fromkeys(names) if name is not None and has_column(frame, name)]


def _with_all_losses(spec: Specification, parts: list[Any]) -> Specification | None:
    """If gaps are so rare that only some shards have them, the others must take their steps too."""
    questions = [part.labels.question for part in parts]
    found = {(own.losing_mediators, own.losing_outcomes) for own in questions}
    if len(found) == 1 or spec.shard is None:
        return None
    mediators, outcomes = (tuple(set(sum(own, ()))) for own in zip(*found, strict=True))
    return replace(spec, shard=replace(spec.shard, losing=(mediators, outcomes)))
