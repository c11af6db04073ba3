"""The result of screening many candidate mediators."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from statsmed._options import check_alpha, check_count, counted, strict_keywords, suggestion
from statsmed.analyses import discoveries, scales
from statsmed.design.record import Labels
from statsmed.errors import NotApplicableError, Note, OptionError, StatsmedError
from statsmed.numerics.linalg import Array
from statsmed.report.figures import screen as figures
from statsmed.report.summary import interval_header
from statsmed.report.tables import Cell, Table, number
from statsmed.results import facts
from statsmed.results.mediation import MediationResults
from statsmed.results.surface import Parts, Shown
from statsmed.storage.saveable import Saveable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SHOWN = 10
_MEANINGS = {
    "a": "the treatment's effect on the candidate",
    "b": "the candidate's slope on the outcome, given the treatment and the covariates",
    "indirect": "a times b: the effect through this candidate, with all the others ignored",
    "q": "the least false discovery rate at which it is selected",
    "Assumes": (
        "Given the covariates, nothing hidden confounds the treatment, or a candidate and the "
        "outcome. A candidate that is only correlated with a mediator is selected too. The "
        "estimates of the best are too large on average, since they were selected for that."
    ),
}


@dataclass(frozen=True, repr=False, eq=False)
class ScreenResults(Shown, Saveable, saved_as="screen results"):
    """The results of `screen`: each candidate's indirect effect, on its own."""

    _heading = "Screen of candidate mediators"

    labels: Labels
    names: pd.Index
    #: Each link's estimates, standard errors and degrees of freedom, in rows
    first: Array
    second: Array
    flags: dict[int, str]
    #: The position of each candidate's first copy
    originals: Array
    #: The covariance, in words
    inference: str
    notes: tuple[Note, ...]
    #: Fits the candidates at some positions. It holds the user's data, and is not saved.
    refit: Callable[..., MediationResults] | None = field(default=None, kw_only=True)

    @cached_property
    def _pvalues(self) -> Array:
        return np.array([discoveries.link_pvalues(own) for own in (self.first, self.second)])

    @cached_property
    def _tested(self) -> Array:
        """Copies count once."""
        return (self.originals == np.arange(len(self.names))) & np.isfinite(self._pvalues).all(0)

    @cached_property
    def _qvalues(self) -> Array:
        found = np.full(len(self.names), np.nan)
        found[self._tested] = discoveries.qvalues(*self._pvalues[:, self._tested])
        return found[self.originals]

    @strict_keywords
    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each candidate, in the order given.

        ``estimate`` is the indirect effect, ``a * b``. ``pvalue`` is the test of mediation, the
        larger of the two links' p-values, and ``statistic`` the smaller of their t values. The
        interval leaves out zero just when that test rejects. ``qvalue`` is the least false
        discovery rate at which the candidate is selected. ``flag`` says why a candidate has no
        numbers, or which earlier one it duplicates. A name that recurs is numbered.
        """
        check_alpha(alpha)
        (a, a_error, _), (b, b_error, _) = self.first, self.second
        lower, upper = discoveries.product_limits(self.first, self.second, alpha)
        flags = np.full(len(a), "", dtype=object)
        flags[list(self.flags)] = list(self.flags.values())
        columns = {
            "estimate": a * b,
            "std_err": np.hypot(a * b_error, b * a_error),
            "statistic": np.sign(a * b) * np.minimum(np.abs(a / a_error), np.abs(b / b_error)),
            "pvalue": self._pvalues.max(axis=0),
            **{"ci_lower": lower, "ci_upper": upper, "qvalue": self._qvalues},
            **{"a": a, "a_std_err": a_error, "a_pvalue": self._pvalues[0]},
            **{"b": b, "b_std_err": b_error, "b_pvalue": self._pvalues[1]},
            "flag": flags,
        }
        return pd.DataFrame(columns, self.names.rename("mediator"))

    def _ranked(self, alpha: float) -> pd.DataFrame:
        return self.summary_frame(alpha)[self._tested].sort_values("pvalue", kind="stable")

    @strict_keywords
    def discoveries(self, fdr: float = 0.05) -> list[Any]:
        """The candidates selected at this false discovery rate, the best first, less duplicates."""
        check_alpha(fdr)
        chosen = np.flatnonzero(self._tested & (self._qvalues <= fdr))
        return self.names[chosen[self._pvalues.max(axis=0)[chosen].argsort()]].tolist()

    def fit(self, mediators: Any, **options: Any) -> MediationResults:
        """The full analysis, by `mediate`, of one candidate or a list of them.

        `options` are further arguments of `mediate`. ``estimand="interventional"`` gives the
        effect through each candidate given the others.
        """
        if self.refit is None:
            raise StatsmedError(
                "A saved screen does not keep your data. Give the candidates' columns to "
                "statsmed.mediate()."
            )
        wanted = [*mediators] if pd.api.types.is_list_like(mediators) else [mediators]
        if not wanted:
            raise OptionError("There is no candidate to fit. Name at least one.")
        for name in wanted:
            if name not in self.names:
                raise OptionError(f"{name!r} is not a candidate. {suggestion(name, self.names)}")
        return self.refit(self.names.get_indexer(list(dict.fromkeys(wanted))), options)

    def remove_data(self) -> None:
        """Forget the data, which only `fit` needs."""
        vars(self)["refit"] = None

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        return self.__copy__()

    def _gist(self) -> str:
        return f"{len(self.discoveries()):,} selected at a false discovery rate of 5%"

    def _method_facts(self) -> facts.Lines:
        method = "stable minimal weights for a; least squares for b"
        return [["Method:", method], ["Covariance:", self.inference]]

    def _parts(self, alpha: float, scale: str) -> Parts:
        if scales.is_ratio(scale):
            raise NotApplicableError("A screen has differences only. For ratios, use its fit().")
        tested, rate = counted(int(self._tested.sum()), "candidate"), f"{100 * alpha:.10g}%"
        count = len(self.discoveries(alpha))
        yield ["Selected:", f"{count:,} of {tested}, at a false discovery rate of {rate}"]
        best = self._ranked(alpha).head(_SHOWN)
        shown = best[["a", "b", "estimate", "ci_lower", "ci_upper", "qvalue"]]
        rows: list[list[Cell]] = [
            [str(name), *(number(own, 3) for own in values), number(qvalue, 2)]
            for name, *values, qvalue in shown.itertuples()
        ]
        header = ["", "a", "b", "indirect", *interval_header(alpha), "q"]
        yield Table(rows, header, "The candidates with the smallest p-values")
        yield Table([[*own] for own in _MEANINGS.items()])

    def _notes(self) -> list[Note]:
        return list(self.notes)

    def _closing(self) -> str:
        return "Next: summary_frame() for all candidates; fit(name) for the full analysis of one."

    @strict_keywords
    def plot_volcano(
        self,
        ax: Axes | None = None,
        *,
        fdr: float = 0.05,
        n_named: int = 10,
        labels: Mapping[str, str] | None = None,
    ) -> Figure:
        """Plot each candidate's p-value against its indirect effect, and name the best selected.

        `labels` gives the text to show for candidates and the outcome.
        """
        check_count("n_named", n_named, 0)
        frame, named = self._ranked(fdr), facts.read_labels(labels, self.labels)
        selected = (frame["qvalue"] <= fdr).to_numpy()
        names = [named.get(str(name), str(name)) for name in frame.index[selected][:n_named]]
        texts = f"Indirect effect. {facts.quantity(self.labels, 'difference', named)}"
        values = frame["estimate"].to_numpy(), frame["pvalue"].to_numpy()
        return figures.plot_volcano(*values, selected, names, (texts, f"q at most {fdr:g}"), ax)

    @strict_keywords
    def plot_quantiles(self, ax: Axes | None = None) -> Figure:
        """Plot the p-values against those expected with no mediation.

        The black points should follow the line, but for the mediators at their end. If they leave
        it early, something confounds many candidates, and the q-values are too small.
        """
        pvalues = self._pvalues[:, self._tested]
        calibrated = discoveries.false_counts(*pvalues) / pvalues.shape[1]
        return figures.plot_quantiles(pvalues.max(axis=0), calibrated, ax)
