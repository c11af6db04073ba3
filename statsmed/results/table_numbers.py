"""The numbers that one result gives to a journal's table."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

from statsmed._options import check_keys
from statsmed.analyses import scales, splits
from statsmed.errors import NotApplicableError
from statsmed.results.reporting import Reported

#: What follows an effect's name in that of its proportion of the total
SHARE = "/ATE"


class Numbers(NamedTuple):
    """`frames` and `headings` are by scale. `notes` explain what stands beside the estimates."""

    frames: dict[str, pd.DataFrame]
    headings: dict[str, str]
    notes: list[str]

    @property
    def first(self) -> pd.DataFrame:
        """The frame that has any proportions."""
        return next(iter(self.frames.values()))

    @classmethod
    def of(
        cls,
        result: Reported,
        rows: list[str],
        alpha: float,
        wanted: list[str],
        e_values: bool,
        bounds: bool | Mapping[str, float],
    ) -> Numbers:
        """All of a result's effects, and whatever else `rows` asks of it."""
        about, notes = result._labels, []
        own, *others = splits.views(about.estimand)
        views = [own, *(view for view in others if set(view.names) & {*rows} - {*own.names})]
        frames = {s: _joined([result._frame(view, alpha, s) for view in views]) for s in wanted}
        for view in own, *others:
            parts = [e for e in view.effects if e.role == "total" or e.name + SHARE in rows]
            if any(effect.role != "total" for effect in parts):
                shares = result._proportions(replace(view, effects=tuple(parts)), alpha)
                shares = shares.rename(index=lambda name: name + SHARE)
                frames[wanted[0]] = _joined([frames[wanted[0]], shares])
        if bounds is not False:
            found = _sensitivity(result, bounds if isinstance(bounds, Mapping) else {})
            if not set(rows) & set(found._exposure.effects):
                raise NotApplicableError(
                    "Bounds are for the direct and indirect effects of one split, such as NDE0 and "
                    "NIE1, and the table has none. Add one to effects, or omit bounds."
                )
            for scale, frame in frames.items():
                limits = found.summary_frame(alpha, scale=scale)[["lower", "upper"]]
                frames[scale] = frame.join(limits)
            notes.append(
                "Bounds: the least and the greatest effect, without sampling error, under a hidden "
                f"confounder of mediators and outcome with {found._assumed}."
            )
        if e_values:
            strengths = _joined([result._e_values(view, alpha) for view in views])
            frames[wanted[-1]] = frames[wanted[-1]].join(strengths[["e_value", "e_value_ci"]])
            notes.append(
                "E-value: the risk ratio that a hidden confounder needs in both of its links to "
                "explain the effect away; in parentheses, to bring its interval to no effect."
                + f" {scales.APPROXIMATE}"
                * (not scales.has_ratio_bound(about))
            )
        return cls(frames, {scale: scales.heading(about, scale) for scale in wanted}, notes)


def _joined(frames: list[pd.DataFrame]) -> pd.DataFrame:
    joined = pd.concat(frames)
    return joined[~joined.index.duplicated()]


def _sensitivity(result: Any, options: Mapping[str, float]) -> Any:
    if not hasattr(result, "sensitivity"):
        raise NotApplicableError("A bootstrap has no bounds. Give the table the fit itself.")
    check_keys("bounds", options, ("cf_y", "cf_d", "rho"))
    return result.sensitivity(**options)
