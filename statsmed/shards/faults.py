"""Tracing a bad value to the partition that it came from."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pandas as pd

from statsmed._options import listed
from statsmed.data import dtypes
from statsmed.design.placement import evaluate_known
from statsmed.design.sampling import read_sample_weights
from statsmed.design.selection import complete_rows
from statsmed.design.specification import Specification
from statsmed.design.survival import CensoredOutcome, read_times
from statsmed.errors import DataError, EstimationError
from statsmed.formula.factors import evaluate_column, evaluate_outcome
from statsmed.formula.source import Source
from statsmed.shards.frames import PARTITION

# Enough of a message to hold the column and the fault
_OPENING = 40


def on(spec: Specification, frame: pd.DataFrame) -> Specification:
    """The same question of other rows."""
    return replace(spec, source=Source(frame, names=spec.source.names, pilot=spec.source.pilot))


def gist(text: str) -> str:
    """A message without its numbers, which differ from one set of rows to the next."""
    return re.sub(r"(?<![\w.])-?\d[\d,.]*(e[-+]?\d+)?", "#", text)


@contextmanager
def traced(
    spec: Specification, rows: str, advice: str = "", labels: Sequence[Hashable] = ()
) -> Iterator[None]:
    """Name the partitions that have the fault on their own. `rows` says which rows these are."""
    try:
        yield
    except (DataError, EstimationError) as error:
        text, guilty = str(error), []
        parts = spec.source.frame.groupby(PARTITION) if isinstance(error, DataError) else ()
        for number, part in parts:
            try:
                _check_values(on(spec, part), labels)
            except DataError as own:
                opening = gist(str(own))[:_OPENING]
                guilty += [number] * gist(text).startswith(opening)
        if guilty:
            where = f"partition{'s' * (len(guilty) > 1)} {listed(guilty)}"
            text = f"For {where}: {text}" + f" The counts are of {rows}." * bool(rows)
        elif rows:
            text = f"For {rows}: {text} {advice}".strip()
        raise error.reworded(text) from error.__cause__


def _check_values(spec: Specification, labels: Sequence[Hashable]) -> None:
    used, source = complete_rows(spec, None), spec.source
    if spec.sample_weights is not None:
        read_sample_weights(spec.sample_weights, used.rows, source.frame)
    evaluate_known(spec, spec.all_terms, used.rows, used.has_mediators)
    first, rows = spec.outcome.factors[0], used.rows.only(used.has_outcome)
    if isinstance(spec.outcome, CensoredOutcome):
        read_times(evaluate_column(first, source, rows), first.name, rows.index)
    else:
        evaluate_outcome(first, source, rows)
    for name in labels:
        if np.any(dtypes.is_missing(used.rows.take(source.frame[name]))):
            raise DataError(f"groups {name!r} is missing")
