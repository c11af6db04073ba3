"""The effects along a dose or a moderator, and their change with the moderator."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from statsmed._options import check_alpha
from statsmed.analyses.inference import BAND_DRAWS, band_tail, critical_values, tidy
from statsmed.errors import NotApplicableError
from statsmed.estimands.estimand import Estimand
from statsmed.numerics.linalg import Array, symmetric_root
from statsmed.variance.contrasts import Estimates


def _series(estimand: Estimand, along: str) -> dict[str, Array]:
    """For each effect, its contrasts at each value. At the first dose they are zero."""
    question, found = estimand.question, dict[str, Array]()
    if not (question.dosing == "doses" if along == "dose" else question.moderator):
        needed = "doses=[a, b, c]" if along == "dose" else "moderator="
        raise NotApplicableError(f"This question has no {along} to go along. Give it {needed}.")
    count = len(question.arms if along == "dose" else question.moderator_at)
    for effect, contrast in zip(estimand.effects, estimand.contrasts, strict=True):
        which = question.arm_suffix(effect.arm)
        name, place = effect.name.removesuffix(which), effect.arm
        if along == "moderator":
            name, place = effect.stem + which, effect.at or 0
        found.setdefault(name, np.zeros((count, len(contrast))))[place] = contrast
    return found


def effects_along(
    estimates: Estimates, estimand: Estimand, along: str, alpha: float
) -> pd.DataFrame:
    check_alpha(alpha)
    question, series, frames = estimand.question, _series(estimand, along), []
    points = np.array(question.arms if along == "dose" else question.moderator_at, dtype=object)
    points = points.astype(float) if along == "dose" or question.graded else points
    # The seed only settles the integration, so that one fit always gives one band.
    normals = np.random.default_rng(0).standard_normal((len(points), BAND_DRAWS))
    for name, contrasts in series.items():
        values, errors, df = estimates.of(contrasts)
        scaled = contrasts / np.where(errors > 0, errors, np.inf)[:, None]
        root = symmetric_root(scaled @ np.nan_to_num(estimates.covariance) @ scaled.T)
        tail = band_tail(root, normals, alpha)
        margins = (
            critical_values(min(tail, alpha) if (errors > 0).sum() > 1 else alpha, df) * errors
        )
        index = pd.MultiIndex.from_product([points, [name]], names=[along, "effect"])
        frame = tidy(values, errors, df, alpha, range(len(points))).set_axis(index)
        frames.append(frame.assign(band_lower=values - margins, band_upper=values + margins))
    return pd.concat(frames).reset_index()


def moderation(estimates: Estimates, estimand: Estimand, alpha: float) -> pd.DataFrame:
    check_alpha(alpha)
    series, question = _series(estimand, "moderator"), estimand.question
    if len(question.moderator_at) < 2:
        raise NotApplicableError("A change needs two or more values. Give more in moderator_at.")

    def changes() -> Iterator[tuple[str, Array]]:
        for name, own in series.items():
            if question.graded:
                centred = np.array(question.moderator_at, dtype=float)
                centred -= centred.mean()
                yield name, centred @ own / (centred @ centred)
                continue
            for level, contrast in zip(question.moderator_at[1:], own[1:], strict=True):
                yield name + f"[{question.moderator}={level}]" * (len(own) > 2), contrast - own[0]

    names, contrasts = zip(*changes(), strict=True)
    values, errors, df = estimates.of(np.array(contrasts))
    return tidy(values, errors, df, alpha, list(names)).assign(df=df)
