"""Fitting every method to one design."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from statsmed._options import check_choice, check_keys
from statsmed.design.pooled import has_product
from statsmed.errors import EstimationError, NotApplicableError, OptionError
from statsmed.results.comparison import Comparison
from statsmed.storage.records import RESTORERS

#: Each method's model, by the name that it is saved under, and its own options
METHODS: dict[str, tuple[str, dict[str, Any]]] = {
    "minimal": ("minimal model", {}),
    "cbps": ("cbps model", {}),
    "logit": ("propensity model", {}),
    "logit_trimmed": ("propensity model", {"trim": 0.01}),
    "regression": ("regression model", {}),
    "product": ("regression model", {"interaction": False}),
    "minimal_learned": ("minimal model", {"outcome_learner": "auto"}),
    "dml": ("propensity model", {"score_learner": "auto"}),
}
_USUAL: tuple[str, ...] = ("minimal", "cbps", "logit", "logit_trimmed", "regression")
_LEARNERS = {"outcome_learner", "score_learner"}


def compare(
    model: Any,
    methods: Sequence[str] | None,
    estimators: Sequence[str] | None,
    options: Mapping[str, Mapping[str, Any]],
    common: dict[str, Any],
    outcome_family: Any,
) -> Comparison:
    if methods is None:
        question, usual = model.labels.question, _USUAL
        if question.alters or model.labels.fixed_effects:
            usual = ("minimal", "regression", *["product"] * has_product(question))
        methods = [name for name in METHODS if name in options or name in usual]
    methods = chosen("methods", methods, tuple(METHODS))
    if estimators is None and model.labels.question.alters:
        estimators = ["eif"]
    estimators = chosen("estimators", estimators, ("eif", "ipw"))
    check_keys("options", options, methods)
    if any("estimator" in own for own in options.values()):
        raise OptionError("options cannot choose the estimator. Use estimators=.")
    results, failures = {}, {}
    order: list[tuple[str, str]] = []
    for method in methods:
        kind, defaults = METHODS[method]
        twin = RESTORERS[kind](model.labels, model.design, model._specification, model.formula)
        twin._warning_prefix, twin._call = None, model._call
        own = {**common, **defaults, **options.get(method, {})}
        wanted = ["regression"] if kind == "regression model" else estimators
        if learned := any(own.get(name) is not None for name in _LEARNERS):
            wanted = ["eif"]
        order += [(method, estimator) for estimator in wanted]
        try:
            # Both estimators use one set of weights, which matters when tuning draws at random.
            if wanted == ["ipw"]:
                fitted = twin.fit(estimator="ipw", **own)
            else:
                fitted = twin.fit(**{"outcome_family": None if learned else outcome_family, **own})
            for estimator in wanted:
                same = estimator == fitted.estimator
                results[method, estimator] = fitted if same else twin._as_ipw(fitted, own)
        except (EstimationError, NotApplicableError) as error:
            failures.update({(method, estimator): str(error) for estimator in wanted})
        twin._warning_prefix = ""
    comparison = Comparison(results, failures, tuple(order), model.labels)
    for note in comparison._notes():
        note.emit()
    return comparison


def chosen(name: str, given: Sequence[str] | None, known: tuple[str, ...]) -> list[str]:
    """A non-empty list of known names; all of them for None."""
    names = list(known if given is None else [given] if isinstance(given, str) else given)
    if not names:
        raise OptionError(f"{name} is empty. Choose from: {', '.join(known)}.")
    for each in names:
        check_choice(name, each, known)
    return list(dict.fromkeys(names))
