"""From each earlier format to the next, on plain content. These know no class of today's."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from statsmed.storage.values import array_from_plain, array_to_plain


def from_version_1(content: Any) -> Any:
    """Version 1 held natural effects of two arms, for everyone, on complete rows."""
    if isinstance(content, list):
        return list(map(from_version_1, content))
    if not isinstance(content, dict) or content.keys() & {"array", "index"}:
        return content
    node = {key: from_version_1(value) for key, value in content.items() if key != "fields"}
    if "fields" in content:
        node["fields"] = {name: from_version_1(each) for name, each in content["fields"].items()}
        if node["kind"] in _FROM_VERSION_1:
            _FROM_VERSION_1[node["kind"]](node["fields"])
    return node


def _array(values: Any) -> dict[str, Any]:
    return {"array": array_to_plain(np.asarray(values))}


def _labels(fields: dict[str, Any]) -> None:
    question = {
        "kind": "natural",
        "treatment": fields.pop("treatment"),
        "arms": fields.pop("levels"),
    }
    question |= {"n_compared": 1, "blocks": [""], "levels": [], "obstacles": []}
    question |= {"losing_mediators": [], "losing_outcomes": []}
    fields.update(
        question={"kind": "question", "number": None, "fields": question},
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


def _design(fields: dict[str, Any]) -> None:
    blocks = [[name, 1] for name in fields.pop("mediator_variables")]
    fields.update(mediator_blocks={"dict": blocks}, label_faults=[])


def _sample(fields: dict[str, Any]) -> None:
    controls, (total,) = fields.pop("n_control"), fields["outcome"]["array"]["shape"]
    fields["follow_up"] = None
    del fields["scores"]
    fields.update(cells=_array([[0, 0, controls], [0, 0, total - controls]]), members=None)


def _minimal_weights(fields: dict[str, Any]) -> None:
    auto, tuned = fields.pop("auto"), fields.pop("tuned")
    fields["rule"] = "auto" if auto else "tune" if tuned else None
    fields["tolerances"] = [own if own["dict"] else 0.0 for own in fields["tolerances"]]


def _variance_moments(fields: dict[str, Any]) -> None:
    mean, spread = (array_from_plain(fields[name]["array"]) for name in ("mean", "spread"))
    upper = np.ravel_multi_index(np.triu_indices(4), (4, 4))
    fields.update(mean=_array(mean.ravel()[upper]), spread=_array(spread[np.ix_(upper, upper)]))


def _row_data(fields: dict[str, Any]) -> None:
    fields.update(predictions=None, folds=None)
    fields["weights"] = {"dict": [[["plain", j], own] for j, own in enumerate(fields["weights"])]}


_FROM_VERSION_1: dict[str, Callable[[dict[str, Any]], None]] = {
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

#: For each earlier version, the function that turns its content into the next version's.
MIGRATIONS: dict[int, Callable[[Any], Any]] = {1: from_version_1}
