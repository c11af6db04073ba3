"""What a result offers about its effects along a dose or a moderator."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import pandas as pd

from statsmed._options import strict_keywords
from statsmed.analyses.along import effects_along, moderation
from statsmed.design.record import Labels
from statsmed.errors import OptionError
from statsmed.report.figures.along import plot_along
from statsmed.report.labels import term_label
from statsmed.report.names import chosen_effects
from statsmed.results import facts
from statsmed.variance.contrasts import Estimates

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot(
    estimates: Estimates,
    about: Labels,
    along: str,
    ax: Axes | Sequence[Axes] | None,
    effects: str | Sequence[str] | None,
    labels: Mapping[str, str] | None,
    alpha: float,
) -> Figure:
    frame, named = (
        effects_along(estimates, about.estimand, along, alpha),
        facts.read_labels(labels, about),
    )
    known = list(dict.fromkeys(frame["effect"]))
    names = chosen_effects(effects or known, known)
    if ax is not None and not hasattr(ax, "__len__") and len(names) > 1:
        raise OptionError(f"One Axes takes one effect. Choose it, as in effects={names[-1]!r}.")
    variable = about.treatment if along == "dose" else about.question.moderator
    axes = term_label(variable, named), facts.quantity(about, "difference", named)
    return plot_along(frame, names, axes, facts.level(alpha), ax, named)


class ModeratedResults:
    """The part of a fit, or of pooled ones, that concerns a moderator."""

    if TYPE_CHECKING:

        @property
        def _estimates(self) -> Estimates: ...

        @property
        def _labels(self) -> Labels: ...

    @strict_keywords
    def moderation(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each effect's change per unit of the moderator, as a tidy frame with a column df.

        It is the least-squares slope through the effects at the moderator's values; for a
        category, each level's effect less the first's. Where an indirect effect is linear in the
        moderator, as it always is with two values, this is the index of moderated mediation.
        """
        return moderation(self._estimates, self._labels.estimand, alpha)

    @strict_keywords
    def plot_moderation(
        self,
        ax: Axes | Sequence[Axes] | None = None,
        *,
        effects: str | Sequence[str] | None = None,
        labels: Mapping[str, str] | None = None,
        alpha: float = 0.05,
    ) -> Figure:
        """Plot each effect against the moderator, with intervals and a band, in a panel each."""
        return plot(self._estimates, self._labels, "moderator", ax, effects, labels, alpha)
