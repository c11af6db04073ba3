"""What a result offers about its effects along a dose or a moderator."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from statsmed._options import check_flag, strict_keywords
from statsmed.analyses.along import effects_along, moderation
from statsmed.design.record import Labels
from statsmed.errors import OptionError
from statsmed.estimands.estimand import Estimand
from statsmed.report.figures.along import plot_along
from statsmed.report.labels import term_label
from statsmed.results import choosing, facts
from statsmed.results.words import worded
from statsmed.variance.contrasts import Estimates

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def read_choice(
    estimates: Estimates,
    about: Labels,
    ax: Any,
    effects: Any,
    arm: Any,
    labels: Any,
    words: bool,
    unidentified: bool | None,
) -> tuple[Estimand, dict[str, str]]:
    """The effects that get panels, and their labels. A user's own Axes are each to be filled."""
    unidentified = effects is not None if unidentified is None else unidentified
    check_flag("unidentified", unidentified)
    estimand = about.estimand
    shown = choosing.choose(
        estimand, effects, arm, choosing.usual(estimand) if ax is None else None
    )
    if ax is None and not unidentified:
        known = compress(shown.names, ~np.isnan(estimates.values(shown.contrasts)))
        shown = choosing.choose(estimand, list(known) or shown.names, None)
    return shown, worded(facts.read_labels(labels, about), words, shown)


def plot(
    estimates: Estimates,
    about: Labels,
    shown: Estimand,
    along: str,
    ax: Axes | Sequence[Axes] | None,
    named: Mapping[str, str],
    alpha: float,
    axes: tuple[str | None, str | None],
) -> Figure:
    # A series is drawn whole, even if the choice has only some of its values.
    stems = {own.stem: None for own in shown.effects}
    places = {own.arm if along == "moderator" else own.at for own in shown.effects}
    known = choosing.all_effects(about.estimand).values()
    effects = [
        own
        for stem in stems
        for own in known
        if own.stem == stem and (own.arm if along == "moderator" else own.at) in places
    ]
    frame = effects_along(estimates, replace(shown, effects=tuple(effects)), along, alpha)
    names = list(dict.fromkeys(frame["effect"]))
    if ax is not None and not hasattr(ax, "__len__") and len(names) > 1:
        raise OptionError(f"One Axes takes one effect. Choose it, as in effects={[*stems][-1]!r}.")
    variable = about.treatment if along == "dose" else about.question.moderator
    across = axes[0] or term_label(variable, named)
    up = axes[1] or facts.quantity(about, "difference", named)
    return plot_along(frame, names, (across, up), facts.level(alpha), ax, named)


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
        arm: Any = None,
        words: bool = False,
        xlabel: str | None = None,
        ylabel: str | None = None,
    ) -> Figure:
        """Plot each effect against the moderator, with intervals and a band, in a panel each.

        The options are as for `MediationResults.plot_curve`.
        """
        estimates, about = self._estimates, self._labels
        shown, named = read_choice(estimates, about, ax, effects, arm, labels, words, None)
        return plot(estimates, about, shown, "moderator", ax, named, alpha, (xlabel, ylabel))
