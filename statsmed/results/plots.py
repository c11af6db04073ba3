"""From a result's frames to its figures."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from statsmed.design.record import Labels
from statsmed.report import figures
from statsmed.report.labels import arm_label, effect_label, term_label
from statsmed.results import choosing, diagnostics, facts
from statsmed.results.words import worded

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def with_interval(about: Labels, scale: str, alpha: float, labels: Mapping[str, str] | None) -> str:
    return f"{facts.quantity(about, scale, labels)}, with {facts.level(alpha)} interval"


def plot_balance(
    frames: Mapping[str, pd.DataFrame],
    about: Labels,
    ax: Any,
    max_terms: int | None,
    labels: Any,
    effects: Any,
    arm: Any,
    words: bool,
) -> Figure:
    named = worded(facts.read_labels(labels, about), words, about.estimand)
    wanted = choosing.steps_behind(about.estimand, effects, arm)
    titles = {n: own for n, own in diagnostics.panel_titles(about.estimand).items() if n in wanted}
    for name, title in titles.items():
        # Words name the arm already.
        rest = (title.partition("\n")[0] if words else title).removeprefix(name)
        for level in about.levels:
            code = re.escape(f"arm {about.treatment} = {level}") + "(?=$| that has | with )"
            if found := re.search(code, rest):
                text = f"arm {term_label(about.treatment, named)} = {arm_label(level, named)}"
                rest = rest.replace(found[0], text, 1)
                break
        titles[name] = effect_label(name, named) + rest
    return figures.plot_balance(frames, titles, ax, max_terms=max_terms, labels=named)
