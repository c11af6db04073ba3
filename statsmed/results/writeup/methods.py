"""The methods section, worded from what was fitted."""

from __future__ import annotations

from collections.abc import Iterator

from statsmed.fitting.record import Method
from statsmed.report.document import Block, Gap, Heading, Paragraph
from statsmed.report.labels import arm_label
from statsmed.results import facts
from statsmed.results.writeup.study import Study, joined
from statsmed.weights.cbps import BalancingScores
from statsmed.weights.minimal import MinimalWeights

_NATURAL = "natural direct and indirect effects"
#: By estimand: what was estimated, and whose definition that is
_ESTIMANDS = {
    "natural": (f"its {_NATURAL} through {{}}", "Robins and Greenland 1992"),
    "paths": (
        "its natural direct effect and its path-specific effects through {}, in that causal order",
        "Zhou and Yamamoto 2023",
    ),
    "interventional": (
        "its direct effect and its interventional indirect effects through each of {}",
        "Vansteelandt and Daniel 2017",
    ),
    "controlled": (
        "its controlled direct effect, with {} held at one value for everyone",
        "Robins and Greenland 1992",
    ),
    "four-way": (
        "its four parts, by mediation through and interaction with {}",
        "VanderWeele 2014",
    ),
    "surrogate": (
        "did so through the surrogates {}, with a second sample that has the outcome",
        "Athey, Chetty, Imbens and Kang 2019",
    ),
}
_SPLITS = {
    "direct": (
        "The direct effect is that of the treatment if each person's mediators stayed as they "
        "would be {} it."
    ),
    "indirect": (
        "The indirect effect is that of the change that the treatment makes in the mediators, "
        "were everyone {} the treatment."
    ),
}


def methods(study: Study) -> Iterator[Block]:
    yield Heading("Methods")
    design = Gap("describe the design, the participants, and when each variable was measured.")
    yield Paragraph([design, *_question(study), *_population(study)])
    yield Paragraph([*_estimator(study), *_censoring(study), *_intervals(study)])
    about = study.about
    form = "At a value that a variable is set to, the regressions' shape in it is about right."
    yield Paragraph(
        [
            "The effects are causal only under these assumptions.",
            about.estimand.kind.assumptions,
            "The arms overlap: people who are alike could have had any of the treatments compared.",
            form * about.question.alters,
            Gap("say why these are plausible here, and whether the treatment was randomised."),
        ]
    )


def _question(study: Study) -> Iterator[str]:
    about, question = study.about, study.about.question
    arms = [arm_label(about.levels[own.arm], study.labels) for own in study.shown.effects]
    compared = f"{joined(dict.fromkeys(arms))} against {arm_label(about.levels[0], study.labels)}"
    compared = facts.compared(question) if question.has_dose else compared
    what, source = _ESTIMANDS[question.kind]
    yield (
        f"We estimated the total effect of {study.treatment} ({compared}) on {study.outcome}, and "
        f"{what.format(study.mediators)} {study.cite(source)}."
    )
    if question.kind == "controlled" and len(about.blocks) > 1:
        yield (
            f"We allowed for {study.names(about.blocks[0])}, which the treatment may change and "
            "which may confound the mediator and the outcome."
        )
    if question.kind == "four-way":
        yield f"The mediator's reference value was {question.levels[0]}."
    for role, text in _SPLITS.items():
        if len(splits := {own.split for own in study.shown.effects if own.role == role}) == 1:
            split = splits.pop()
            yield "" if split is None else text.format(("without", "with")[split])
    yield "Treatment here means the change of dose." * question.has_dose
    if (own := about.survival) is not None:
        unit = "days" if own.elapsed else study.labels.get(facts.TIME_UNIT, "")
        measure = "risk by" if own.measure == "risk" else "mean time free of the event up to"
        yield f"The outcome was measured as the {measure} {own.horizon:g} {unit}".rstrip() + "."
        yield "" if unit else Gap("give the unit of time.")
        yield f"A status of {joined(own.competing, 'or')} counted as a competing event." * bool(
            own.competing
        )
    if question.moderator:
        values = joined(study.labels.get(own, own) for own in question.moderator_at)
        yield f"Effects are given with everyone's {study.name(question.moderator)} set to {values}."
    if by := getattr(study.result, "by", None):
        yield f"We fitted each level of {study.name(by)} on its own."


def _population(study: Study) -> Iterator[str]:
    about, question = study.about, study.about.question
    covariates = study.names(about.covariates)
    yield f"We adjusted for {covariates}." if covariates else "We adjusted for no covariates."
    # A label for a whole term would hide its shape.
    for term in (*about.covariates, *about.mediators):
        if "(" in term and term in study.labels:
            yield f"We entered {study.labels[term]} as {term}."
    if (fixed := about.fixed_effects) is not None:
        yield f"Fixed effects were included for {study.names(fixed.names)}."
        left = f"Groups that {fixed.lack} were left out, so the effects describe the others."
        yield left * bool(fixed.n_groups_left)
    if about.target is not None:
        yield f"Effects are averaged over this population: {study.name(about.target)}."
    yield "Sampling weights were used throughout." * (about.sample_weights is not None)
    yield "Rows with missing values were left out." * bool(about.n_dropped)
    lost = ["mediators"] * bool(question.losing_mediators) + ["outcome"] * bool(
        question.losing_outcomes
    )
    if lost:
        yield (
            f"{'But rows' if about.n_dropped else 'Rows'} that lacked only the "
            f"{joined(lost, 'or')} stayed in the population, taken as missing at random."
        )
    if (count := study.n_imputations) > 1:
        yield (
            f"We pooled {count} imputations by Rubin's rules "
            f"{study.cite('Barnard and Rubin 1999')}."
        )
        yield Gap("describe the imputation model.")


def _estimator(study: Study) -> Iterator[str]:
    method = study.records[0].fit.method
    relaxed = any(own.tolerance for record in study.records for own in record.fit.reports)
    scheme, regressions = method.scheme, method.model.describe()
    if isinstance(scheme, MinimalWeights):
        yield (
            f"We used two-step minimal-dispersion balancing weights {study.cite('Kawato 2025')}, "
            f"with {_penalty(scheme)}: the most even weights under which the means of the "
            "covariates, and then of the mediators, match their targets"
            + (" to within a tolerance." if relaxed else " exactly.")
        )
    elif method.estimator == "regression":
        article = "the " * scheme.describe().startswith("product")
        yield f"We used {article}{scheme.describe()}, with {regressions}."
    elif isinstance(scheme, BalancingScores):
        text = scheme.describe().replace("CBPS", "covariate balancing propensity scores")
        yield f"We used {text} {study.cite('Imai and Ratkovic 2014')}."
    else:
        yield f"We used {scheme.describe()} {study.cite('Tchetgen Tchetgen and Shpitser 2012')}."
    yield from _regressions(study, method)
    if (count := study.about.n_shards) > 1:
        yield f"The rows were dealt at random into {count} parts, whose estimates were averaged."


def _penalty(scheme: MinimalWeights) -> str:
    name = scheme.dispersion
    return f"the {name} penalty" if isinstance(name, str) else "a penalty of our own"


def _regressions(study: Study, method: Method) -> Iterator[str]:
    if method.estimator == "ipw":
        yield "The estimates are weighted means of the outcome, with no outcome regression."
    elif method.model.learns:
        text = method.model.describe().replace(
            "(auto)", "(with curves and interactions chosen from the data)"
        )
        yield f"The weights were combined with {text} {study.cite('Chernozhukov and others 2018')}."
    elif method.estimator == "eif":
        yield f"The weights were combined with {method.model.describe()}."
    if (terms := study.about.outcome_terms) is not None and method.estimator != "ipw":
        yield f"The outcome regressions had the terms {study.names(terms)}."


def _censoring(study: Study) -> Iterator[str]:
    if (own := study.about.survival) is None:
        return
    if not any(censored for _, _, censored, _ in own.counts):
        yield "No row was censored before the horizon."
        return
    models = dict.fromkeys(
        facts.censoring_model(record.labels, study.labels) for record in study.records
    )
    augmented = ", augmented by a Cox model for the event" * study.records[0].fit.method.augment
    yield (
        f"Censoring was taken as {joined(models, 'or')}, and corrected for by inverse-probability "
        f"weights{augmented}."
    )


def _intervals(study: Study) -> Iterator[str]:
    record = study.records[0]
    own = record.inference
    errors = f"robust ({own.kind}) standard errors"
    if own.kind == "eif":
        errors = "standard errors from the efficient influence function"
    if own.kind == "cluster":
        units = own.description.partition(";")[0].partition(", ")[2]
        errors = f"cluster-robust ({'CR2' if own.leverage else 'CR1'}) standard errors"
        errors += f", from {units}," * (len(study.members) == 1)
    quantiles = "t quantiles" if own.use_t else "normal quantiles"
    if own.use_t and own.leverage:
        quantiles += (
            f" with Satterthwaite's degrees of freedom {study.cite('Bell and McCaffrey 2002')}"
        )
    yield f"The {facts.level(study.alpha)} confidence intervals (CI) use {errors} and {quantiles}."
    floor = "For a skewed or rare outcome, a model of its variance sets a floor to the errors."
    yield floor * record.fit.method.floor
