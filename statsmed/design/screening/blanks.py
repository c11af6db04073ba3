"""A time or a status that is left blank for the censored, which no weighting can mend."""

from __future__ import annotations

import numpy as np
import pandas as pd

from statsmed._options import counted
from statsmed.data.rows import Rows
from statsmed.design.screening.labels import read_labels
from statsmed.design.screening.losses import losing_more
from statsmed.errors import DataError, DataWarning, Note
from statsmed.formula.factors import evaluate_column
from statsmed.formula.parser import Term
from statsmed.formula.source import Source


def blank_notes(factors: Term, source: Source, kept: Rows, partial: tuple[Rows, ...]) -> list[Note]:
    """`kept` have the time and the event, and `partial` lack the one and the other."""
    if not any(len(rows.index) for rows in partial):
        return []
    (time, event), (no_time, no_event) = factors, partial
    try:
        parts = [evaluate_column(event, source, own) for own in (kept, no_time) if len(own.index)]
        ended = read_labels(pd.concat([own.astype(object) for own in parts]).dropna(), event.name)
    except DataError:  # Rows that are not used need not be readable.
        return []
    sizes = np.bincount(ended.codes)
    lost = sizes - np.bincount(ended.codes[: len(kept.index)], minlength=len(sizes))
    texts = [
        f"{time.name} is missing in {lost[j]} of the {sizes[j]} rows where {event.name} is "
        f"{ended.levels[j]!r}, and in {lost.sum() - lost[j]} of the other "
        f"{sizes.sum() - sizes[j]}. That biases the estimates, whether the rows are dropped or "
        "weighted. Fill it in: a censored row's time is when it was last seen."
        for j in (losing_more(lost, sizes) if len(sizes) > 1 else ())
    ]
    if len(no_event.index) and len(sizes) == 1:
        texts.append(
            f"{event.name} is {ended.levels[0]!r} wherever it is known, and missing in "
            f"{counted(len(no_event.index), 'row')} with a time. If those rows are censored, fill "
            "it in: without them the risks are too high."
        )
    return [Note(text, DataWarning) for text in texts]
