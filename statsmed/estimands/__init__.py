"""Estimands as plain data: steps, named means and named contrasts. Each is one file."""

from __future__ import annotations

from functools import lru_cache

from statsmed.estimands import controlled, four_way, interventional, natural, paths, surrogate
from statsmed.estimands.chains import Kind, Question
from statsmed.estimands.estimand import Estimand, assemble

KINDS: dict[str, Kind] = {
    "natural": natural.KIND,
    "paths": paths.KIND,
    "interventional": interventional.KIND,
    "controlled": controlled.KIND,
    "four-way": four_way.KIND,
    "surrogate": surrogate.KIND,
}


@lru_cache(maxsize=64)
def estimand_of(question: Question) -> Estimand:
    return assemble(KINDS[question.kind], question)
