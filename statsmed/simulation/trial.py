"""One simulated sample, as the methods under study see it."""

from __future__ import annotations

import copy
from typing import Any, TypeVar, overload

import numpy as np

from statsmed._options import suggestion
from statsmed.errors import OptionError
from statsmed.models.base import MediationModel
from statsmed.results.mediation import MediationResults
from statsmed.simulation.design import Design

Kind = TypeVar("Kind", bound=MediationModel)


class Trial:
    """What `monte_carlo` passes to each method.

    ``trial[name]`` is what an earlier method returned for this sample. If that one failed, the
    method that asks for it fails for the same reason.

    Attributes
    ----------
    data : DataFrame
        The sample. All methods share it, so none should change it.
    """

    def __init__(self, design: Design, rng: np.random.Generator) -> None:
        self.data = design.draw(rng)
        self._design = design
        self._rng = rng
        self._model: MediationModel | None = None
        self._outcomes: dict[str, Any] = {}

    @property
    def rng(self) -> np.random.Generator:
        """A generator for tuning or a bootstrap.

        Each access starts the same stream afresh, so no method depends on the others in a study.
        """
        return copy.deepcopy(self._rng)

    @overload
    def model(self, kind: None = None, **options: Any) -> Any: ...

    @overload
    def model(self, kind: type[Kind], **options: Any) -> Kind: ...

    def model(self, kind: type[MediationModel] | None = None, **options: Any) -> Any:
        """The design's model on this sample. Its matrices are built once for all methods.

        Parameters
        ----------
        kind : class, optional
            Another model class for the same terms, such as `CBPSMediation`.
        **options
            Passed to the design's ``model``; for the designs here, arguments of ``from_formula``.
        """
        if kind is not None and not (isinstance(kind, type) and issubclass(kind, MediationModel)):
            raise OptionError(
                f"kind must be a model class, such as statsmed.CBPSMediation, not {kind!r}."
            )
        if options:
            built = self._build(options)
        else:
            built = self._model = self._model or self._build({})
        return (kind or type(built))._from_design(
            built.labels, built.design, built._specification, built.formula
        )

    def ipw(self, name: str) -> MediationResults:
        """An earlier method's fit with ``estimator="ipw"``, without solving for weights again."""
        earlier = self[name]
        if not isinstance(earlier, MediationResults) or earlier.estimator == "regression":
            raise OptionError(
                f"Method {name!r} has no weights to reuse. Name one that returns the fit of a "
                "weighting model."
            )
        return earlier.model._as_ipw(earlier)

    def _build(self, options: dict[str, Any]) -> MediationModel:
        built = self._design.model(self.data, **options)
        if not isinstance(built, MediationModel):
            raise OptionError(
                f"The design's model returned an object of type {type(built).__name__}. Return a "
                "statsmed model, without calling fit()."
            )
        return built

    def __getitem__(self, name: str) -> Any:
        if name not in self._outcomes:
            raise OptionError(
                f"No method named {name!r} has run yet; methods run in the order given. "
                f"{suggestion(name, self._outcomes)}"
            )
        if isinstance(self._outcomes[name], Exception):
            raise self._outcomes[name]
        return self._outcomes[name]
