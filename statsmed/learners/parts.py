"""What a scikit-learn estimator is made of, and how seeds and sampling weights reach each part."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from inspect import isfunction, signature
from typing import Any

from sklearn import config_context
from sklearn.base import ClassifierMixin, RegressorMixin, is_classifier, is_regressor
from sklearn.calibration import CalibratedClassifierCV
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegressionCV
from sklearn.metrics import get_scorer, get_scorer_names
from sklearn.model_selection import KFold, TimeSeriesSplit, check_cv
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import MetadataRouter, get_routing_for_object

from statsmed.errors import OptionError

WEIGHT = "sample_weight"
_PLAIN_SCORES = ClassifierMixin.score, RegressorMixin.score


def parts(whole: Any) -> Iterator[Any]:
    """Every estimator and splitter, with those that only a search's grid names."""
    if isinstance(whole, dict | list | tuple):
        for each in whole.values() if isinstance(whole, dict) else whole:
            yield from parts(each)
    # A clone shares a frozen estimator with the user's, and never fits it.
    elif not isinstance(whole, type | FrozenEstimator) and (
        hasattr(whole, "get_params") or hasattr(whole, "get_n_splits")
    ):
        yield whole
        yield from parts(_settings(whole))


def _settings(part: Any) -> dict[str, Any]:
    return part.get_params(deep=False) if hasattr(part, "get_params") else {}


def seed_all(estimator: Any, seed: int) -> None:
    """A seed of the user's is kept. Without one, the global random state would be used."""
    for part in parts(estimator):
        if not hasattr(part, "get_params") and getattr(part, "random_state", 0) is None:
            part.random_state = seed
        for name, value in _settings(part).items():
            if name == "random_state" and value is None:
                part.set_params(random_state=seed)
            elif isfunction(value) or isinstance(value, partial):
                own = signature(value).parameters.get("random_state")
                if own is not None and own.default is None:
                    part.set_params(**{name: partial(value, random_state=seed)})


def minds_order(estimator: Any) -> bool:
    """Whether rows that are sorted by class may mislead some part.

    A part that draws rows at random, as a forest does, is as good in any order.
    """
    for part in parts(estimator):
        settings = _settings(part)
        if "cv" in settings and not isinstance(settings["cv"], str):
            classifies = is_classifier(part) or any(map(is_classifier, _held(part)))
            splitter = check_cv(settings["cv"], [0, 1], classifier=classifies)
            in_turn = isinstance(splitter, KFold | TimeSeriesSplit) or not _is_known(splitter)
            if in_turn and not getattr(splitter, "shuffle", False):
                return True
        if settings.get("shuffle") is False:
            return True
        unknown = hasattr(part, "predict_proba") and not _is_known(part)
        if unknown and "random_state" not in settings:
            return True
    return False


def _is_known(part: Any) -> bool:
    return type(part).__module__.startswith("sklearn.")


def route_weights(estimator: Any, role: str) -> tuple[tuple[str, ...], bool]:
    """Make every part ask for the weights. Returns ``fit``'s keywords, and if routing must be on.

    Only metadata routing reaches every part, so it is used whatever the user's own setting, unless
    there is one part alone or some part does not support it.
    """
    predictors = list(_predictors(estimator))
    for part in predictors:
        if not _takes_weights(part.fit) and not _held(part):
            name = repr(part.steps[-1][1]) if isinstance(part, Pipeline) else type(part).__name__
            raise OptionError(
                f"{name} takes no sample_weight, so it cannot respect the sampling weights. In "
                f"{role}, put an estimator that does in its place, or use 'auto'."
            )
        methods = _score_methods(part) if _scores_by_method(part) else ()
        for metric in *methods, *map(_metric, _scorers(part).values()):
            if not _takes_weights(metric):
                raise OptionError(
                    f"The scoring of {type(part).__name__} takes no sample_weight, so {role} would "
                    "be tuned without the sampling weights. Use one that does, such as "
                    f"scoring={'neg_log_loss' if is_classifier(part) else 'r2'!r}."
                )
    if len(predictors) > 1 or any(_held(part) for part in parts(estimator)):
        with config_context(enable_metadata_routing=True):
            try:
                if _request(estimator, predictors, role):
                    return (WEIGHT,), True
            except NotImplementedError:  # AdaBoost has no routing.
                pass
    return _keywords(estimator, role), False


def _takes_weights(function: Any) -> bool:
    return WEIGHT in signature(function).parameters


def _held(part: Any) -> list[Any]:
    """The estimators whose predictions a pipeline, search, wrapper or ensemble hands on."""
    if isinstance(part, Pipeline):
        found = [part.steps[-1][1]]
    else:
        found = [
            getattr(part, name, None) for name in ("estimator", "regressor", "final_estimator")
        ]
        found += [member[1] for member in _settings(part).get("estimators", ())]
        grids = [_settings(part).get(name) for name in ("param_grid", "param_distributions")]
        found += [each for each in parts(grids) if _predicts(each)]
    # A forest holds a tree as a pattern, which is not one of its settings.
    own = {id(each) for each in parts(_settings(part))}
    return [each for each in found if id(each) in own]


def _predicts(part: Any) -> bool:
    return hasattr(part, "fit") and (is_classifier(part) or is_regressor(part))


def _predictors(part: Any) -> Iterator[Any]:
    """The parts that must have the weights. One that names them sees to what it holds."""
    yield part
    if not _takes_weights(part.fit) or isinstance(part, CalibratedClassifierCV):
        for each in _held(part):
            yield from _predictors(each)


def _scorers(part: Any) -> dict[Any, Any]:
    """A tuned part's scorers: by name if it has several, and otherwise under None."""
    settings = _settings(part)
    scoring = settings.get("scoring")
    if _scores_by_method(part) and all(own in _PLAIN_SCORES for own in _score_methods(part)):
        # Routing does not reach every `score` method, but it does reach the same scorer by name.
        scoring = "accuracy" if is_classifier(part.estimator) else "r2"
    elif isinstance(part, LogisticRegressionCV) and scoring in (None, "warn"):
        scoring = "accuracy"
    if isinstance(scoring, list | tuple | set):
        scoring = {name: name for name in scoring}
    named = scoring if isinstance(scoring, dict) else {None: scoring}
    known = all(callable(each) or each in get_scorer_names() for each in named.values())
    return {key: get_scorer(each) for key, each in named.items() if known and "cv" in settings}


def _scores_by_method(part: Any) -> bool:
    return {"cv", "estimator", "scoring"} <= _settings(part).keys() and part.scoring is None


def _score_methods(part: Any) -> Iterator[Any]:
    for each in _held(part):
        if isinstance(each, Pipeline) or _scores_by_method(each):
            yield from _score_methods(each)
        elif scorers := _held(each) and _scorers(each):
            yield from map(_metric, scorers.values())
        elif hasattr(each, "score"):
            yield type(each).score


def _metric(scorer: Any) -> Any:
    return getattr(scorer, "_score_func", scorer)


def _request(estimator: Any, predictors: list[Any], role: str) -> bool:
    """Whether, once each part has asked for the weights, routing takes them to all `predictors`."""
    routable = True
    for part in reversed(list(parts(estimator))):
        for method in "fit", "score":
            ask = getattr(part, f"set_{method}_request", None)
            if ask is None or not _takes_weights(ask) or isinstance(part, Pipeline):
                continue
            if not _declines(part, method):
                ask(sample_weight=True)
            elif any(part is each for each in predictors):
                raise OptionError(
                    f"{type(part).__name__} is set to go without sample_weight, so {role} cannot "
                    f"respect the sampling weights. Use set_{method}_request(sample_weight=True)."
                )
        if scorers := _scorers(part):
            routable &= all(hasattr(each, "set_score_request") for each in scorers.values())
            for scorer in scorers.values() if routable else ():
                scorer.set_score_request(sample_weight=_takes_weights(_metric(scorer)))
            part.set_params(scoring=scorers.get(None, scorers))
        elif _scores_by_method(part):
            routable &= all(_consumes(each, "score") for each in _held(part))
    return routable and all(_consumes(part, "fit") for part in predictors)


def _consumes(part: Any, method: str) -> bool:
    return bool(get_routing_for_object(part).consumes(method, [WEIGHT]))


def _declines(part: Any, method: str) -> bool:
    routing = get_routing_for_object(part)
    if isinstance(routing, MetadataRouter):
        routing = {name: pair.router for name, pair in routing}.get("$self_request")
    return routing is not None and getattr(routing, method).requests.get(WEIGHT) is False


def _keywords(part: Any, role: str) -> tuple[str, ...]:
    """Without routing, a pipeline takes weights step by step, which nothing around it can do."""
    if isinstance(part, Pipeline):
        return tuple(
            f"{name}__{keyword}"
            for name, step in part.steps
            if hasattr(step, "fit") and (step is part.steps[-1][1] or _takes_weights(step.fit))
            for keyword in _keywords(step, role)
        )
    if any(isinstance(each, Pipeline) for each in _predictors(part)):
        raise OptionError(
            f"The sampling weights cannot reach all of {role}: {type(part).__name__} holds a "
            "pipeline, and some part has no metadata routing, as AdaBoost and a function given as "
            f"scoring have none. Make {type(part).__name__} the pipeline's last step instead."
        )
    return (WEIGHT,)
