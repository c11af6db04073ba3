"""The models that minimal weights are compared with."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from statsmed._options import Seed, check_choice, check_flag, check_range
from statsmed.design.pooled import pooled_design
from statsmed.design.sampling import read_scores
from statsmed.errors import OptionError
from statsmed.fitting.learning import Learners
from statsmed.models.base import MediationModel, fitting
from statsmed.results.mediation import MediationResults
from statsmed.weights.cbps import BalancingScores
from statsmed.weights.propensity import PropensityWeights
from statsmed.weights.regression import ImpliedWeights


class CBPSMediation(MediationModel, saved_as="cbps model"):
    """Mediation analysis with two-step covariate balancing propensity scores.

    "Two-step" means a score given the covariates, then one given the mediators too. It is not
    the ``twostep`` argument of R's CBPS. See `MediationModel` for the arguments.
    """

    @fitting
    def fit(
        self,
        *,
        estimator: Literal["eif", "ipw"] = "eif",
        overidentified: bool = True,
        weighting: Literal["model", "empirical"] = "model",
        outcome_family: Any = None,
        outcome_learner: Any = None,
        n_folds: int = 5,
        n_repeats: int = 1,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        cov_type: str | None = None,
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

        Notes
        -----
        The other arguments are as for `MinimalWeightsMediation.fit`.
        """
        check_choice("estimator", estimator, ("eif", "ipw"))
        check_flag("overidentified", overidentified)
        check_choice("weighting", weighting, ("model", "empirical"))
        scheme = BalancingScores(bool(overidentified), weighting)
        method = self._method(scheme, estimator, outcome_family)
        options = self._covariance_options(cov_type, cov_kwds, use_t)
        learners = Learners(outcome_learner, None, n_folds, n_repeats, rng, n_jobs, progress)
        learners.check(method, self.labels.estimand)
        return self._results(method, options, needs_overlap=True, learners=learners)


class PropensityMediation(MediationModel, saved_as="propensity model"):
    """Mediation analysis with normalised inverse-probability weights.

    See `MediationModel` for the arguments.
    """

    @fitting
    def fit(
        self,
        *,
        estimator: Literal["eif", "ipw"] = "eif",
        trim: float | None = None,
        scores: tuple[Any, Any] | None = None,
        score_learner: Any = None,
        outcome_family: Any = None,
        outcome_learner: Any = None,
        n_folds: int = 5,
        n_repeats: int = 1,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
    ) -> MediationResults:
        """Fit a logit for each step, or take known or learned scores, and estimate the effects.

        Parameters
        ----------
        trim : float, optional
            Clip all scores to ``[trim, 1 - trim]``. No row is dropped, and the summary says how
            many scores were clipped.
        scores : pair, optional
            Known P(treated | X) and P(treated | M, X), as column names, arrays or numbers.
        score_learner : "auto" or scikit-learn classifier, optional
            Cross-fit the scores too, which is double machine learning. Unless they are given,
            `outcome_learner` is then "auto" and `trim` is 0.01.

        Notes
        -----
        The other arguments are as for `MinimalWeightsMediation.fit`.
        """
        check_choice("estimator", estimator, ("eif", "ipw"))
        if trim is not None:
            check_range("trim", trim, 0, 0.5, "[)")
        source = "logit" if scores is None else "known"
        if score_learner is not None:
            if scores is not None:
                raise OptionError("Known scores need no score_learner. Omit one of them.")
            source, trim = "learned", 0.01 if trim is None else trim
        scheme = PropensityWeights(float(trim) if trim else None, source)
        method = self._method(scheme, estimator, outcome_family)
        options = self._covariance_options(cov_type, cov_kwds, use_t)
        learners = Learners(
            outcome_learner, score_learner, n_folds, n_repeats, rng, n_jobs, progress
        )
        learners.check(method, self.labels.estimand)
        design, given = self.design, None
        if source == "known":
            given = read_scores(scores, design, self.frame)[design.order]
        elif source == "learned":
            # Until they are learned, even odds show which rows each score tells apart.
            given = np.zeros((len(design.sample), len(self.labels.estimand.steps)))
        method = replace(method, scheme=replace(scheme, scores=given))
        return self._results(method, options, needs_overlap=source != "known", learners=learners)


class RegressionMediation(MediationModel, saved_as="regression model"):
    """Mediation analysis by regression imputation, with separate regressions in each arm.

    See `MediationModel` for the arguments.
    """

    @fitting
    def fit(
        self,
        *,
        interaction: bool = True,
        outcome_family: Any = None,
        outcome_learner: None = None,
        rng: Seed = None,
        progress: bool | None = None,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
    ) -> MediationResults:
        """Fit the outcome regressions and average their predictions.

        Parameters
        ----------
        interaction : bool
            Whether slopes may vary with the treatment. If not, each term has one slope in all arms
            or at all doses, which is the product of coefficients. A dose is then a straight line,
            unless ``dose_terms`` says otherwise. A moderator keeps its products.

        Notes
        -----
        The other arguments are as for `MinimalWeightsMediation.fit`, but it takes no learner.
        """
        if outcome_learner is not None:
            raise OptionError(
                "Regression imputation has no weights to make up for a learner's bias, so its "
                "intervals would not cover. Give outcome_learner to MinimalWeightsMediation."
            )
        check_flag("interaction", interaction)
        method = self._method(ImpliedWeights(bool(interaction)), "regression", outcome_family)
        options, design = self._covariance_options(cov_type, cov_kwds, use_t), self.design
        if not interaction:
            design, order = pooled_design(design)
            if (clusters := options.clusters) is not None:
                options = replace(options, clusters=clusters.take(order))
        return self._results(method, options, design=design)
