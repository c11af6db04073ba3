"""An outcome sample, stacked under the experiment so that terms are coded alike in both."""

from __future__ import annotations

from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from statsmed._options import suggestion
from statsmed.data import dtypes
from statsmed.data.frames import as_frame, column, shape_of
from statsmed.data.rows import Rows
from statsmed.design.specification import Specification
from statsmed.errors import DataError
from statsmed.formula.parser import variables_of

_SAMPLES = ("data", "outcome_data")


def stacked(frame: pd.DataFrame, outcome_data: Any) -> pd.DataFrame:
    """Both frames' rows, indexed by the frame's name and the row's own label."""
    if outcome_data is None:
        return frame
    frames = [frame, as_frame(outcome_data)[0]]
    for sample, own in zip(_SAMPLES, frames, strict=True):
        if not len(own):
            raise DataError(f"{sample} has no rows. Check how it was chosen.")
    labels = frames[0].index.to_flat_index().append(frames[1].index.to_flat_index())
    samples = np.repeat(_SAMPLES, [len(own) for own in frames])
    columns = {}
    for name in dict.fromkeys([*frames[0].columns, *frames[1].columns]):
        columns[name] = _joined([own[name] if name in own else len(own) for own in frames])
    joined = pd.DataFrame(columns)
    return joined.set_axis(pd.MultiIndex.from_arrays([samples, labels], names=["sample", None]))


def _joined(parts: list[Any]) -> pd.Series:
    """One column from two; a frame that lacks it gives only its length."""
    if any(isinstance(part, pd.DataFrame) for part in parts):
        raise DataError("Two columns of data or outcome_data have the same name. Rename them.")
    given = [part.reset_index(drop=True) for part in parts if not isinstance(part, int)]
    if len(given) == 1:
        lacking = next(part for part in parts if isinstance(part, int))
        start = -lacking if isinstance(parts[0], int) else 0
        return (
            given[0].reindex(range(start, start + lacking + len(given[0]))).reset_index(drop=True)
        )
    if given[0].dtype != given[1].dtype:
        joined = pd.concat([part.astype(object) for part in given], ignore_index=True)
        return joined.astype(_shared_dtype(given))
    return pd.concat(given, ignore_index=True)


def _shared_dtype(parts: list[pd.Series]) -> Any:
    """A category in either frame is one in both, with the order of the fuller list of levels."""
    if not any(map(dtypes.is_categorical, parts)):
        return object
    declared = [part.dtype for part in parts if isinstance(part.dtype, pd.CategoricalDtype)]
    lists = sorted((list(own.categories) for own in declared), key=len, reverse=True)
    lists += [list(dtypes.as_levels(part.dropna(), str(part.name)).levels) for part in parts]
    return pd.CategoricalDtype(
        list(dict.fromkeys(chain(*lists))), any(own.ordered for own in declared)
    )


def checked(spec: Specification, experiment: pd.DataFrame, outcome_data: Any) -> Specification:
    """Require each frame's own columns, and extend a target's array over both."""
    frames = dict(zip(_SAMPLES, (experiment, as_frame(outcome_data)[0]), strict=True))
    weights = [spec.sample_weights] if isinstance(spec.sample_weights, str) else []
    if spec.sample_weights is not None and not weights:
        raise DataError(
            "With outcome_data, sample_weights must name a column of both frames. Fill it with "
            "ones in a frame that has no weights."
        )
    shared = [v for v in variables_of(spec.all_terms) + weights if v in spec.source.frame.columns]
    for sample, needed in zip(_SAMPLES, (shared, [*shared, *spec.outcome.variables]), strict=True):
        for name in needed:
            if name not in frames[sample].columns:
                raise DataError(
                    f"{sample} has no column {name!r}. Both frames need the covariates, surrogates "
                    "and any weights, and outcome_data the outcome. "
                    f"{suggestion(name, frames[sample])}"
                )
    for name in shared:
        kinds = [dtypes.plain(column(own, name, "").dropna(), str(name)) for own in frames.values()]
        numeric = [own.dtype.kind in "fb" or dtypes.is_categorical(own) for own in kinds]
        if numeric[0] != numeric[1] and not any(map(dtypes.is_categorical, kinds)):
            raise DataError(
                f"{name} holds numbers in {_SAMPLES[numeric[1]]} but not in "
                f"{_SAMPLES[numeric[0]]}. Code it alike in both."
            )
    if not shape_of(spec.target):
        return spec
    rows = Rows(experiment.index, len(experiment), None, None, spec.labelled)
    own = rows.align(spec.target, "target", experiment)
    marks = np.append(own.to_numpy(), [False] * len(frames["outcome_data"]))
    return replace(spec, target=pd.Series(marks, spec.source.frame.index, name=own.name))
