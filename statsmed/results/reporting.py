"""What fits, pooled results and bootstraps report alike, from one set of effects."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from statsmed._options import check_flag, strict_keywords
from statsmed.analyses import scales, splits
from statsmed.errors import NotApplicableError
from statsmed.estimands.estimand import Estimand
from statsmed.report.frames import NotedFrame
from statsmed.results import diagram, facts
from statsmed.results.surface import Estimated
from statsmed.results.words import worded
from statsmed.variance.contrasts import Estimates

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Reported(Estimated):
    """One set of means, with their covariance. An `estimand` here has any effects of them."""

    @property
    def _estimates(self) -> Estimates:
        raise NotImplementedError

    @property
    def _estimand(self) -> Estimand:
        return self._labels.estimand

    def _linked(self, scale: str) -> Estimates:
        """The means on the scale where effects are differences."""
        return scales.linked(self._estimates, scale, self._labels)

    def _frame(self, estimand: Estimand, alpha: float, scale: str) -> pd.DataFrame:
        raise NotImplementedError

    def _proportions(self, estimand: Estimand, alpha: float) -> pd.DataFrame:
        raise NotImplementedError

    def _gist(self) -> str:
        return facts.estimates_in_brief(self.params)

    @property
    def params(self) -> pd.Series:
        """The effects, as estimated from the whole sample."""
        return pd.Series(self._estimates.values(self._estimand.contrasts), self._estimand.names)

    @strict_keywords
    def effects(self, scale: str = "difference", alpha: float = 0.05) -> pd.DataFrame:
        """The tidy frame as differences, ratios or odds ratios of the means.

        Parameters
        ----------
        scale : {"difference", "ratio", "risk_ratio", "odds_ratio"}
            "risk_ratio" is another name for "ratio". For ratios, the test and the interval are
            built on the log scale, and ``std_err`` is the ratio times the standard error of its
            logarithm.
        alpha : float

        Examples
        --------
        >>> import statsmed
        >>> res = statsmed.MinimalWeightsMediation.from_formula(
        ...     "cong_mesg ~ age + educ", statsmed.datasets.load_framing(),
        ...     treatment="treat", mediators="emo").fit()
        >>> res.effects("risk_ratio").loc[["ATE", "NIE1"], ["estimate", "ci_lower"]].round(2)
              estimate  ci_lower
        ATE       1.26      0.86
        NIE1      1.38      1.08
        """
        return self._frame(self._estimand, alpha, scale)

    @strict_keywords
    def average_effects(self, alpha: float = 0.05, *, scale: str = "difference") -> pd.DataFrame:
        """The tidy frame of the total effect, and of each pair of effects averaged.

        ``NDE`` averages NDE0 and NDE1, and ``NIE`` averages NIE0 and NIE1. They add up to the
        ATE, and are the average ADE and the average ACME of R's mediation package. Blocks'
        effects are averaged likewise, as in ``NIE[name]``. On a ratio scale the averages are
        geometric means, which multiply to the ATE.

        Examples
        --------
        >>> import statsmed
        >>> res = statsmed.MinimalWeightsMediation.from_formula(
        ...     "immigr ~ age + educ", statsmed.datasets.load_framing(),
        ...     treatment="treat", mediators="emo").fit()
        >>> res.average_effects()[["estimate", "ci_lower", "ci_upper"]].round(2)
             estimate  ci_lower  ci_upper
        ATE      0.43      0.19      0.67
        NDE      0.22     -0.02      0.46
        NIE      0.21      0.07      0.35
        """
        return self._frame(splits.averaged(self._estimand), alpha, scale)

    @strict_keywords
    def proportion_mediated(self, alpha: float = 0.05, *, average: bool = False) -> pd.DataFrame:
        """Each indirect effect, block or portion eliminated over the ATE, with Fieller intervals.

        ``bounded`` is False, and the limits are infinite, when the total effect is not
        significant. ``opposite_signs`` is True when the direct and indirect effects work against
        each other. ``note`` says both in words. A bootstrap inverts its own intervals in place
        of the t test.

        Parameters
        ----------
        alpha : float
        average : bool
            Take the indirect effects of `average_effects`.
        """
        check_flag("average", average)
        estimand = splits.averaged(self._estimand) if average else self._estimand
        return NotedFrame(self._proportions(estimand, alpha))

    @strict_keywords
    def e_values(self, alpha: float = 0.05) -> pd.DataFrame:
        """How strong a hidden confounder must be to explain each effect away.

        ``e_value`` is ``RR + sqrt(RR * (RR - 1))``, with a ratio below 1 inverted first.
        ``e_value_ci`` is that of the confidence limit nearer 1, and is 1 if the interval holds 1.
        A restricted mean time takes its ratio of means. For a continuous outcome, RR is
        ``exp(0.91 * effect / sd)``, and a column ``note`` says that this is approximate.
        The confounder needs two risk ratios together, given the covariates, and cannot explain the
        effect away if both are below the E-value:

        - For the total effect it confounds the treatment and the outcome, and the ratios are its
          links with those two (VanderWeele and Ding 2017).
        - For a direct or an indirect effect it confounds the mediators and the outcome, which
          randomising the treatment does not rule out. One ratio is its link with the outcome.
          The other is its link with the treatment among people with the same mediators, which
          arises from its effect on them (Smith and VanderWeele 2019).

        Blocks' and controlled effects get the same formula, as a rough guide. Remainders and
        portions eliminated are no ratios of two risks, and are left out. No E-value covers a
        confounder that the treatment affects, or surrogates that miss part of the effect.

        Examples
        --------
        >>> import statsmed
        >>> res = statsmed.MinimalWeightsMediation.from_formula(
        ...     "cong_mesg ~ age + educ", statsmed.datasets.load_framing(),
        ...     treatment="treat", mediators="emo").fit()
        >>> res.e_values().loc[["NDE0", "NIE1"]].round(2)
              e_value  e_value_ci
        NDE0     1.43        1.00
        NIE1     2.10        1.38
        """
        return self._e_values(self._estimand, alpha)

    def _e_values(self, estimand: Estimand, alpha: float) -> pd.DataFrame:
        effects = estimand.having("total", "direct", "indirect", "block", "controlled")
        names = [each.name for each in effects]
        if scales.has_ratio_bound(self._labels):
            return scales.e_values(self._frame(estimand, alpha, "ratio").loc[names])
        ratios = scales.as_risk_ratios(self._frame(estimand, alpha, "difference"), self._labels)
        return NotedFrame(scales.e_values(ratios.loc[names]).assign(note=scales.APPROXIMATE))

    @strict_keywords
    def plot_diagram(
        self,
        ax: Axes | None = None,
        *,
        split: int | str = 1,
        arm: Any = None,
        scale: str = "difference",
        alpha: float = 0.05,
        labels: Mapping[str, str] | None = None,
        digits: int | None = None,
        words: bool = False,
        links: bool = False,
    ) -> Figure:
        """Draw the path diagram, with the effects and their intervals on it.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        split : {1, 0, "average"}
            NIE1 with NDE0, NIE0 with NDE1, or their averages. Each pair makes up the ATE.
        arm : optional
            The arm to draw, where several are compared with the control.
        scale : {"difference", "ratio", "risk_ratio", "odds_ratio"}
        alpha : float
        labels : dict, optional
            The text to show for variables, blocks and effects.
        digits : int, optional
            Decimals.
        words : bool
            As for `statsmed.table`.
        links : bool
            Put the two `links` on the arrows: the treatment's effect on each mediator, and its
            slope in the indirect effect's arm. With a learner the slope has no interval.
        """
        check_flag("links", links)
        shown = diagram.diagram_effects(self._labels, split, arm)
        named = worded(facts.read_labels(labels, self._labels), words, shown)
        frame, both = self._frame(shown, alpha, scale), self._links_shown(alpha) if links else None
        return diagram.plot_diagram(
            frame, shown, self._labels, both, ax, scale, alpha, named, digits
        )

    def _links_shown(self, alpha: float) -> pd.DataFrame:
        raise NotApplicableError("A bootstrap has no links. Draw the diagram of the fit itself.")

    def _source(self) -> str:
        """What a table must say of where the intervals come from."""
        return ""
