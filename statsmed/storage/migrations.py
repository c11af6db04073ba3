"""From each earlier format to the next, on plain content. These know no class of today's."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from statsmed.storage.values import array_from_plain, array_to_plain

Fields = dict[str, Any]


def _migrate(changes: dict[str, Callable[[Fields], None]], content: Any) -> Any:
    """Change the fields of each kind of node in place, inner nodes first."""
    if isinstance(content, list):
        for each in content:
            _migrate(changes, each)
    elif isinstance(content, dict) and not content.keys() & {"array", "index"}:
        _migrate(changes, list(content.get("fields", content).values()))
        if content.get("kind") in changes:
            changes[content["kind"]](content["fields"])
    return content


def _node(kind: str, /, **fields: Any) -> Fields:
    return {"kind": kind, "number": None, "fields": fields}


def _array(values: Any) -> dict[str, Any]:
    return {"array": array_to_plain(np.asarray(values))}


def _labels(fields: Fields) -> None:
    question = {
        "kind": "natural",
        "treatment": fields.pop("treatment"),
        "arms": fields.pop("levels"),
    }
    question |= {"n_compared": 1, "blocks": [""], "levels": [], "obstacles": []}
    question |= {"losing_mediators": [], "losing_outcomes": []}
    fields.update(
        question=_node("question", **question),
        blocks=[fields.pop("mediators")],
        equal_weights=fields["sample_weights"] is None,
        survival=None,
        target=None,
        n_members=sum(fields["arm_sizes"]) - fields["n_weightless"],
        cells=[[0, 0, size] for size in fields["arm_sizes"]],
        n_armless=0,
        dropped_by_column=[],
        dropped_by_arm=[0, 0],
    )


def _design(fields: Fields) -> None:
    blocks = [[name, 1] for name in fields.pop("mediator_variables")]
    fields.update(mediator_blocks={"dict": blocks}, label_faults=[])


def _sample(fields: Fields) -> None:
    controls, (total,) = fields.pop("n_control"), fields["outcome"]["array"]["shape"]
    fields["follow_up"] = None
    del fields["scores"]
    fields.update(cells=_array([[0, 0, controls], [0, 0, total - controls]]), members=None)


def _minimal_weights(fields: Fields) -> None:
    auto, tuned = fields.pop("auto"), fields.pop("tuned")
    fields["rule"] = "auto" if auto else "tune" if tuned else None
    fields["tolerances"] = [own if own["dict"] else 0.0 for own in fields["tolerances"]]


def _variance_moments(fields: Fields) -> None:
    mean, spread = (array_from_plain(fields[name]["array"]) for name in ("mean", "spread"))
    upper = np.ravel_multi_index(np.triu_indices(4), (4, 4))
    fields.update(mean=_array(mean.ravel()[upper]), spread=_array(spread[np.ix_(upper, upper)]))


def _row_data(fields: Fields) -> None:
    fields.update(predictions=None, folds=None)
    fields["weights"] = {"dict": [[["plain", j], own] for j, own in enumerate(fields["weights"])]}


# Version 1 held natural effects of two arms, for everyone, on complete rows.
_FROM_VERSION_1: dict[str, Callable[[Fields], None]] = {
    "labels": _labels,
    "design": _design,
    "sample": _sample,
    # Every term was coded, held and shown.
    "basis": lambda fields: fields.update(uses=_array(np.full(len(fields["names"]), 7))),
    "method": lambda fields: fields.update(learning=None),
    "propensity weights": lambda fields: fields.update(
        source="known" if fields.pop("known") else "logit"
    ),
    "minimal weights": _minimal_weights,
    "covariance": lambda fields: fields.update(contrasts=_array([]), df=_array([])),
    "variance moments": _variance_moments,
    "row data": _row_data,
    "bootstrap results": lambda fields: fields.update(fit_covariance=None),
    "sensitivity results": lambda fields: fields.update(changes={"dict": []}, inference=""),
}


def _observed(fields: Fields) -> None:
    fields["outcome"] = fields.pop("follow_up") or _node("whole", values=fields["outcome"])
    fields["groups"] = None


def _outcome_model(fields: Fields) -> None:
    family, learning = fields.pop("family"), fields.pop("learning")
    model = learning or _node("outcome model", family=family)
    fields.update(model=model, augment=False, floor=False)
    if learning and "fields" in learning:
        own, learning["kind"] = learning["fields"], "learned"
        folds = _array(np.empty((0, own.pop("n_repeats")), dtype=int))
        own.update(between=own.pop("spread"), curvature=None)
        own.update(folds=folds, predictions=_array(np.empty((0, 0))))


def _held_by_the_method(fields: Fields) -> None:
    """Scores, predictions and folds were among the row data. A shared node has them already."""

    def inside(node: Fields | None, *names: str) -> Fields:
        own = (node or {}).get("fields", {})
        return inside(own.get(names[0]), *names[1:]) if names else own

    fields["findings"] = None
    rows, method = inside(fields["rows"]), inside(fields["fit"], "method")
    for name, holder in ("scores", "scheme"), ("predictions", "model"), ("folds", "model"):
        if (values := rows.pop(name, None)) is not None:
            inside(method.get(holder))[name] = values


_FROM_VERSION_2: dict[str, Callable[[Fields], None]] = {
    "labels": lambda fields: fields.update(
        binary=list(fields["outcome_range"]) == [0, 1],
        fixed_effects=None,
        outcome_sd=None,
        n_shards=1,
    ),
    "clusters": lambda fields: fields.update(crossed=None),
    "survival": lambda fields: fields.update(competing=[], cox_arms=None),
    "question": lambda fields: fields.update(
        dosing="", replaced=False, moderator="", moderator_at=[], graded=False
    ),
    "basis": lambda fields: fields.update(alterations=[]),
    "balance": lambda fields: fields.update(correlations=None),
    "implied weights": lambda fields: fields.update(interaction=True),
    "sample": _observed,
    "method": _outcome_model,
    "propensity weights": lambda fields: fields.update(scores=None),
    "fit": lambda fields: fields.update(recipe=None, call=None, release=None),
    "results": _held_by_the_method,
    "sensitivity results": lambda fields: fields.update(
        chosen=0.03 not in (fields["cf_y"], fields["cf_d"]), correlations={"dict": []}
    ),
    "group results": lambda fields: fields.update(notes=[]),
    "pooled results": lambda fields: fields.update(tests=None),
}

#: For each earlier version, the function that turns its content into the next version's.
MIGRATIONS: dict[int, Callable[[Any], Any]] = {
    1: partial(_migrate, _FROM_VERSION_1),
    2: partial(_migrate, _FROM_VERSION_2),
}
