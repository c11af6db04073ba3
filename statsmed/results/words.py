"""Words in place of the codes of effects and means."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

from statsmed._options import check_flag
from statsmed.estimands.chains import Effect, Question
from statsmed.estimands.estimand import Estimand
from statsmed.report.labels import arm_label, term_label

_BY_CODE = {
    "ATE": "Total",
    "NDE": "Direct",
    "NIE": "Indirect",
    "CDE": "Controlled direct",
    "PE": "Eliminated",
    "INTref": "Reference interaction",
    "INTmed": "Mediated interaction",
    "PIE": "Pure indirect",
}
_SPLITS = {0: " (under control)", 1: " (under treatment)", None: " (average)"}


def worded(named: Mapping[str, str], words: bool, *shown: Estimand) -> dict[str, str]:
    """The user's labels; and if they ask for `words`, those for whatever has no label."""
    check_flag("words", words)
    found, effects = dict[str, str](), [own for view in shown for own in view.effects]
    for view in shown if words else ():
        found |= _mean_words(view.question, named)
        for effect in view.effects:
            stem, question = effect.stem, view.question
            if not {stem, stem.partition("[")[0]} & named.keys():
                text = _effect_words(effect, question, named) + _split_words(effect, effects)
                found |= _placed(stem, text, effect, question, named)
    return found | dict(named)


def _effect_words(effect: Effect, question: Question, named: Mapping[str, str]) -> str:
    code, _, level = effect.stem.partition("[")
    if effect.role == "block":
        return f"Through {term_label(str(effect.block), named)}" + " alone" * (code[:3] == "IIE")
    if effect.role == "remainder":
        return "Remainder"
    text = _BY_CODE[code.rstrip("01")]
    return f"{text}, {term_label(question.blocks[-1], named)} at {level[:-1]}" if level else text


def _split_words(effect: Effect, shown: Iterable[Effect]) -> str:
    """Nothing, unless the same part is shown in several splits."""
    kind = effect.name[:3], effect.block
    several = len({own.split for own in shown if (own.name[:3], own.block) == kind}) > 1
    return _SPLITS[effect.split] * several


def _placed(
    stem: str, text: str, effect: Effect, question: Question, named: Mapping[str, str]
) -> dict[str, str]:
    """Under the plain name, to which a label adds the arm; and at a moderator's value."""
    if effect.at is None:
        return {stem: text}
    value = question.moderator_at[effect.at]
    where = f"{term_label(question.moderator, named)} = {named.get(value, value)}"
    return {stem: text, f"{stem}[{question.moderator}={value}]": f"{text}, {where}"}


def _mean_words(question: Question, named: Mapping[str, str]) -> dict[str, str]:
    arms = ["Reference dose", "Changed dose"] if question.has_dose else ["Control", "Treated"]
    # With several arms, a label adds the treated one's name.
    for a, level in enumerate(question.arms[: 1 + (question.n_compared == 1)]):
        arms[a] = arms[a] if (label := arm_label(level, named)) == level else label
    found: dict[str, str] = {}
    for a, arm in enumerate(arms):
        found |= dict.fromkeys([f"Y{a}", f"M{a}", f"Y{a}M{a}"], arm)
        found[f"Y{a}M{1 - a}"] = f"{arm}, mediators {('untreated', 'treated')[1 - a]}"
    return found


def phrase(effect: Effect, shown: Estimand, named: Mapping[str, str]) -> str:
    """As in "the direct effect", for a sentence."""
    text, _, level = _effect_words(effect, shown.question, named).partition(", ")
    if effect.role == "block":
        text, level = f"effect t{_effect_words(effect, shown.question, named)[1:]}", ""
    elif effect.role == "eliminated":
        text = "portion eliminated"
    else:
        text = text.lower() + " effect" * (effect.role not in ("remainder", "interaction"))
    return f"the {text}{f' with {level}' * bool(level)}{_split_words(effect, shown.effects)}"
