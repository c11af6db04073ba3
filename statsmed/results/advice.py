"""What a fit's summary says of its formula, of how to read it, and of what to do next."""

from __future__ import annotations

from statsmed._options import listed
from statsmed.analyses.links import has_links
from statsmed.errors import DataWarning, Note
from statsmed.fitting.record import Findings, Record
from statsmed.report.tables import Cell, Table, pvalue


def formula_notes(findings: Findings, record: Record) -> list[Note]:
    remedy = "Add terms, or use statsmed.mediate(), which learns them."
    if not record.estimand.plain_chains:
        remedy = "Add terms to the formula or the blocks."
    text = (
        f"Squares and products of the terms move {listed(findings.moved)} by more than chance, so "
        f"the formula probably misses something that biases them. {remedy}"
    )
    return [Note(text, DataWarning)] * bool(findings.moved)


def test_tables(pvalues: dict[str, float]) -> list[Table]:
    rows: list[list[Cell]] = [[name, pvalue(value)] for name, value in pvalues.items()]
    title = (
        "Test of no mediation, which needs both links and as a rule has more power than the t "
        "test. NIE is the average of NIE0 and NIE1."
    )
    return [Table(rows, ["", "p-value"], title)] * bool(rows)


def next_steps(record: Record) -> str:
    estimand = record.estimand
    steps = []
    if record.fit.recipe is None:
        steps.append("statsmed.mediate() for an analysis that relies less on the formula")
    if estimand.question.moderator:
        steps.append("moderation() for how the effects change")
    in_memory = record.labels.n_shards == 1
    if estimand.having("indirect") and has_links(estimand.question) and in_memory:
        tested = record.fit.recipe is not None
        steps.append("links()" + " and test_mediation()" * (not tested) + " for the two links")
    bounded = in_memory and not (estimand.kind.unbounded or estimand.question.alters)
    steps.append(f"{'sensitivity' if bounded else 'e_values'}() for hidden confounding")
    return f"Next: {'; '.join([*steps, 'report() or statsmed.table() for the paper'])}."
