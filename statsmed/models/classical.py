"""The models that minimal weights are compared with."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal

from statsmed._options import check_choice, check_flag, check_range, strict_keywords
from statsmed.design.sampling import read_scores
from statsmed.models.base import MediationModel
from statsmed.results.mediation import MediationResults
from statsmed.weights.cbps import BalancingScores
from statsmed.weights.propensity import PropensityWeights
from statsmed.weights.regression import ImpliedWeights


class CBPSMediation(MediationModel, saved_as="cbps model"):
    """Mediation analysis with two-step covariate balancing propensity scores.

    "Two-step" means a score given the covariates, then one given the mediators too. It is not
    the ``twostep`` argument of R's CBPS. See `MediationModel` for the arguments.
    """

    @strict_keywords
    def fit(
        self,
        *,
        estimator: Literal["eif", "ipw"] = "eif",
        overidentified: bool = True,
        weighting: Literal["model", "empirical"] = "model",
        outcome_family: Any = None,
        cov_type: str = "HC2",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
    ) -> MediationResults:
        """Estimate the scores by GMM, and the effects.

        The results have the coefficients in ``score_params``, and Hansen's J in
        ``diagnostics()``.

        Parameters
        ----------
        overidentified : bool
            Use the logit score and the balance moments; or the latter alone, which then hold
            exactly.
        weighting : {"model", "empirical"}
            The moments' covariance at the logit estimate: as the logit implies it, or as
            observed. The just-identified form does not depend on it.
        estimator, outcome_family, cov_type, cov_kwds, use_t
            As for `MinimalWeightsMediation.fit`.
        """
        check_choice("estimator", estimator, ("eif", "ipw"))
        check_flag("overidentified", overidentified)
        check_choice("weighting", weighting, ("model", "empirical"))
        scheme = BalancingScores(bool(overidentified), weighting)
        method = self._method(scheme, estimator, outcome_family)
        options = self._covariance_options(cov_type, cov_kwds, use_t)
        return self._results(method, options, needs_overlap=True)


class PropensityMediation(MediationModel, saved_as="propensity model"):
    """Mediation analysis with normalised inverse-probability weights.

    See `MediationModel` for the arguments.
    """

    @strict_keywords
    def fit(
        self,
        *,
        estimator: Literal["eif", "ipw"] = "eif",
        trim: float | None = None,
        scores: tuple[Any, Any] | None = None,
        outcome_family: Any = None,
        cov_type: str = "HC2",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
    ) -> MediationResults:
        """Fit two logits, or take known scores, and estimate the effects.

        Parameters
        ----------
        trim : float, optional
            Clip both scores to ``[trim, 1 - trim]``. No row is dropped, and the summary says how
            many scores were clipped.
        scores : pair, optional
            Known P(treated | X) and P(treated | M, X), as column names, arrays or numbers.
        estimator, outcome_family, cov_type, cov_kwds, use_t
            As for `MinimalWeightsMediation.fit`.
        """
        check_choice("estimator", estimator, ("eif", "ipw"))
        if trim is not None:
            check_range("trim", trim, 0, 0.5, "[)")
        scheme = PropensityWeights(float(trim) if trim else None, known=scores is not None)
        method = self._method(scheme, estimator, outcome_family)
        options = self._covariance_options(cov_type, cov_kwds, use_t)
        if scores is None:
            return self._results(method, options, needs_overlap=True)
        known = read_scores(scores, self.design, self.frame)[self.design.order]
        return self._results(method, options, scores=known)


class RegressionMediation(MediationModel, saved_as="regression model"):
    """Mediation analysis by regression imputation, with separate regressions in each arm.

    See `MediationModel` for the arguments.
    """

    @strict_keywords
    def fit(
        self,
        *,
        outcome_family: Any = None,
        cov_type: str = "HC2",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
    ) -> MediationResults:
        """Fit the outcome regressions and average their predictions.

        Parameters
        ----------
        outcome_family, cov_type, cov_kwds, use_t
            As for `MinimalWeightsMediation.fit`.
        """
        method = self._method(ImpliedWeights(), "regression", outcome_family)
        return self._results(method, self._covariance_options(cov_type, cov_kwds, use_t))
