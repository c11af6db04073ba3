"""The links of a mediated effect and its test, for one fit or for pooled ones."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from statsmed._options import strict_keywords
from statsmed.analyses import mediation_test
from statsmed.analyses.error_correlation import correlation_frame, error_correlations
from statsmed.analyses.inference import tidy
from statsmed.analyses.links import Links
from statsmed.analyses.pooling import pooled, require_alike, rubin
from statsmed.errors import StatsmedWarning, warn
from statsmed.fitting.record import Record


class LinkResults:
    @property
    def _records(self) -> Sequence[Record]:
        """One for each imputation."""
        raise NotImplementedError

    @property
    def _links(self) -> list[Links]:
        return list(map(Links, self._records))

    @strict_keywords
    def links(self, alpha: float = 0.05) -> pd.DataFrame:
        """The treatment's effect on each mediator, and each mediator's slope on the outcome.

        The first is the difference of the term's means under the first steps' weights. The second
        is its slope in a linear regression on the covariates and all the mediators: within each
        arm, and pooled, with an intercept for each arm or the curve in a dose. The pooled one takes
        the covariates' slopes to be the same in all arms; where it is unlike theirs, trust theirs.
        With a learner, both links also allow for the shapes that "auto" finds in the mediators.
        The covariance is of the fit's type.

        Returns
        -------
        DataFrame
            Long, with columns link, arm, mediator, the tidy ones and df.

        Examples
        --------
        >>> import statsmed
        >>> res = statsmed.MinimalWeightsMediation.from_formula(
        ...     "immigr ~ age + educ + gender + income", statsmed.datasets.load_framing(),
        ...     treatment="treat", mediators="emo").fit()
        >>> res.links().iloc[:, :5].round(2)  # doctest: +ELLIPSIS
                            link     arm mediator  estimate  std_err
        0  treatment on mediator       1      emo ...
        3    mediator on outcome  pooled      emo      0.17     0.02
        """
        frame = self._links_frame(alpha)
        if self._records[0].fit.method.model.learns:
            warn(
                "With a learner, the intervals of the mediators' slopes on the outcome covered "
                "only 83% to 89% in simulations. Draw conclusions from test_mediation() and the "
                "effects' own intervals.",
                StatsmedWarning,
            )
        return frame

    def _links_shown(self, alpha: float) -> pd.DataFrame:
        """Without the intervals that `links` warns of."""
        frame = self._links_frame(alpha)
        if self._records[0].fit.method.model.learns:
            frame.loc[frame["link"] == "mediator on outcome", ["ci_lower", "ci_upper"]] = np.nan
        return frame

    def _links_frame(self, alpha: float) -> pd.DataFrame:
        listed = self._alike([own.listed() for own in self._links])
        fits = [tuple(np.transpose(list(own.values()))) for own in listed]
        values, errors, df = fits[0] if len(fits) == 1 else rubin(fits)[:3]
        index = pd.MultiIndex.from_tuples(listed[0], names=["link", "arm", "mediator"])
        return (
            tidy(values, errors, df, alpha, range(len(df)))
            .assign(df=df)
            .set_axis(index)
            .reset_index()
        )

    def test_mediation(self) -> pd.DataFrame:
        """Test that each indirect effect is zero, with more power than its t test has.

        An indirect effect is a product, and its t test hardly ever rejects where both links are
        small. For one mediator, this is the test of joint significance: both links must be
        significant. For several, it also allows for effects that cancel.

        Returns
        -------
        DataFrame
            The column pvalue, by indirect effect and by average of the two splits, such as NIE.
        """
        self._alike(
            [
                dict.fromkeys(own.record.fit.terms[-1][len(own.record.fit.terms[0]) :])
                for own in self._links
            ]
        )
        found, pvalues = [mediation_test.factors(own) for own in self._links], {}
        for name, both in found[0].items():
            if len(found) > 1:
                known = [pair for own in found if (pair := own[name]) is not None]
                firsts, seconds = ([pair[j] for pair in known] for j in (0, 1))
                both = (pooled(firsts), pooled(seconds)) if len(known) == len(found) else None
            pvalues[name] = mediation_test.pvalue(both)
        return pd.DataFrame({"pvalue": pvalues})

    def error_correlation(self) -> pd.DataFrame:
        """The correlation of errors at which each indirect effect vanishes, as in R's ``medsens``.

        It is for one continuous mediator and a continuous outcome. A hidden confounder of the two
        would correlate the errors of their linear regressions. The row NIE is for one slope in
        both arms or at all doses, and NIE0 and NIE1 for each arm's own. It rests on those
        regressions, whatever the fit's method.

        Returns
        -------
        DataFrame
            ``rho`` is that correlation. ``partial_r2`` is its square: the product of the shares of
            the mediator's and the outcome's residual variances that the confounder would explain.
            ``total_r2`` is the product of the shares of their whole variances.

        Examples
        --------
        >>> import statsmed
        >>> res = statsmed.MinimalWeightsMediation.from_formula(
        ...     "immigr ~ age + educ + gender + income", statsmed.datasets.load_framing(),
        ...     treatment="treat", mediators="emo").fit()
        >>> res.error_correlation().loc["NIE"].round(2).to_dict()
        {'rho': 0.49, 'partial_r2': 0.24, 'total_r2': 0.12}
        """
        return correlation_frame(list(map(error_correlations, self._records)))

    @staticmethod
    def _alike(by_fit: list[dict]) -> list[dict]:
        require_alike([{"the mediators' terms": list(own)} for own in by_fit])
        return by_fit
