"""The write-up, from the user's call to the file."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from statsmed._files import write_bytes
from statsmed._options import check_alpha, check_flag, strict_keywords
from statsmed._version import __version__
from statsmed.analyses import scales
from statsmed.errors import OptionError
from statsmed.report.document import Block, Code, Gap, Heading, Paragraph
from statsmed.report.figures import canvas
from statsmed.report.formats import docx, html
from statsmed.report.names import texts
from statsmed.results import choosing, facts
from statsmed.results.surface import Estimated
from statsmed.results.writeup.findings import findings
from statsmed.results.writeup.methods import methods
from statsmed.results.writeup.robustness import cautions, sensitivity
from statsmed.results.writeup.sample import sample
from statsmed.results.writeup.study import Study, attempt

_WRITERS = {".docx": docx.write, ".html": html.write_document, ".htm": html.write_document}


class WrittenUp(Estimated):
    """A fit, pooled fits or groups."""

    @strict_keywords
    def report(
        self,
        path: str | os.PathLike[str],
        *,
        labels: Mapping[str, str] | None = None,
        effects: str | Sequence[str] | None = None,
        arm: Any = None,
        scale: str | Sequence[str] | None = None,
        benchmark: Any = None,
        words: bool = True,
        alpha: float = 0.05,
        digits: int | None = None,
        title: str | None = None,
    ) -> Path:
        """Write the analysis up for a paper, and return the file's path.

        It has methods and results in words, the rows used and lost, baseline traits, the effects,
        the path diagram, balance, sensitivity, every warning, references, and the call. What only
        you can say is left as a highlighted gap. It needs the extra ``statsmed[report]``.

        Parameters
        ----------
        path : str or path
            It ends in .docx, for Word, or .html. A write that fails leaves an earlier file whole.
        labels : dict, optional
            The text to show for variables, arms, groups and effects, as for `statsmed.table`.
        effects : list of str, optional
            By default the total effect with NDE0 and NIE1, and the other split in a sentence.
        scale : str or list of str, optional
            By default differences, and for a risk ratios too.
        benchmark : str, list or dict, optional
            Covariates to compare a hidden confounder with, as for ``sensitivity``.
        arm, words, alpha, digits
            As for `statsmed.table`.
        title : str, optional
        """
        suffix = Path(path).suffix.lower() if isinstance(path, str | os.PathLike) else ""
        if suffix not in _WRITERS:
            raise OptionError(
                f"path must be a file name that ends in .docx or .html, not {path!r}. For a PDF, "
                "export either of those."
            )
        check_alpha(alpha)
        check_flag("words", words)
        canvas.require_matplotlib("report")
        if suffix == ".docx":
            docx.require_docx()
        about = self._labels
        named = facts.read_labels(labels, about, groups=self._keys())
        if event := facts.time_and_event(about)[1]:
            named.setdefault(event, event)
        shown = choosing.choose(about.estimand, effects, arm, choosing.usual(about.estimand))
        wanted = self._usual_scales(alpha) if scale is None else texts("scale", scale) or [""]
        study = Study(self, shown, effects is None, named, words, wanted, alpha, digits, benchmark)
        write_bytes(_WRITERS[suffix](list(_document(study, title))), path)
        return Path(path)

    def _usual_scales(self, alpha: float) -> list[str]:
        risk = scales.measure(self._labels) == "risk"
        return [
            "difference",
            *["ratio"] * bool(risk and attempt(lambda: self._frames(alpha, "ratio"))),
        ]


def _document(study: Study, title: str | None) -> Iterator[Block]:
    usual = f"Mediation analysis of the effect of {study.treatment} on {study.outcome}"
    yield Heading(usual if title is None else str(title), 0)
    yield from methods(study)
    yield Heading("Results")
    for section in sample, findings, sensitivity, cautions, _reproduction:
        yield from section(study)
    yield Heading("References")
    yield from (Paragraph([work]) for work in sorted(study.cited))


def _reproduction(study: Study) -> Iterator[Block]:
    yield Heading("Software and code")
    fit, count = study.records[0].fit, study.n_imputations
    release = f"statsmed {fit.release}" if fit.release else "a release of statsmed before 0.3.0"
    written = f", and this report written by {__version__}" * (fit.release != __version__)
    text = f"The analysis was run with {release}{written}."
    if fit.call is None:
        yield Paragraph([text, Gap("add the code. This result does not record its call.")])
        return
    call = fit.call
    if hasattr(study.result, "by"):
        call = call.removesuffix(f"[{next(iter(study.result))!r}]")
    random = fit.method.model.learns or fit.tuning is not None
    unseeded = random and fit.recipe is None and "rng=" not in call and "mediate(" not in call
    yield Paragraph(
        [
            text,
            "In the call, data and any other bare name stand for the data that were analysed.",
            Gap("no seed was set. Fit again with rng=, or a rerun will differ.")
            if unseeded
            else "",
        ]
    )
    pooling = "statsmed.pool({} for data in imputations)" if count > 1 else "{}"
    yield Code(pooling.format(call))
    if fit.recipe is not None:
        yield Paragraph(
            ["This call spells out the method, and gives the same numbers in later releases:"]
        )
        yield Code(pooling.format(fit.recipe.call))
