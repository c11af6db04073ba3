"""What a result of `mediate` offers about the method that was chosen for it."""

from __future__ import annotations

from typing import Any

from statsmed.errors import NotApplicableError
from statsmed.fitting.calls import keywords
from statsmed.fitting.record import Record


class RecipeResults:
    """The part of `MediationResults` that concerns `mediate`."""

    _record: Record
    model: Any

    @property
    def call(self) -> str | None:
        """The explicit call that gives a result of `mediate` in every release; else None.

        In it ``data`` is your frame, and any other array goes by the name of its argument.
        """
        recipe = self._record.fit.recipe
        return None if recipe is None else recipe.call

    def fit_by(self, by: Any) -> Any:
        """The analysis of `mediate` within each level of a baseline variable, as `GroupResults`.

        `by` is as for `MediationModel.fit_by`.
        """
        recipe, own = self._record.fit.recipe, self._record.covariance_options
        if recipe is None:
            raise NotApplicableError(
                "This result is not mediate()'s. Call res.model.fit_by(by), with the options that "
                "you gave to fit()."
            )
        units = {"groups": own.clusters, "correction": "CR2" if own.leverage else "CR1"}
        covariance = {"cov_type": own.kind, "cov_kwds": own.clusters and units, "use_t": own.use_t}
        groups = self.model.fit_by(by, **recipe.options, **covariance)
        ending = f".fit_by({keywords(RecipeResults.fit_by, {'by': by}, self.model.nobs)})"
        return groups._called(f"{self._record.fit.call}{ending}")
