"""Figures, drawn from frames and arrays. Each takes an Axes or None, and returns the figure."""

from statsmed.report.figures.contours import plot_contours
from statsmed.report.figures.diagram import plot_diagram
from statsmed.report.figures.effects import plot_effects
from statsmed.report.figures.love import MAX_TERMS, plot_balance
from statsmed.report.figures.tuning import plot_tuning
from statsmed.report.figures.weights import plot_weights

__all__ = [
    "MAX_TERMS",
    "plot_balance",
    "plot_contours",
    "plot_diagram",
    "plot_effects",
    "plot_tuning",
    "plot_weights",
]
