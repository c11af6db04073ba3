"""Keeping a name as text in HTML, LaTeX, Markdown and spreadsheets."""

from __future__ import annotations

import html
import re
import unicodedata

from statsmed.report.text import one_line

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)


def _greek(command: str) -> str:
    case, letter = "SMALL" if command.islower() else "CAPITAL", command.upper()
    return unicodedata.lookup(f"GREEK {case} LETTER {letter.replace('LAMBDA', 'LAMDA')}")


_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    # After a line break, [ and * would be read as its options; the rest form ligatures.
    **{character: "{" + character + "}" for character in "[]*`"},
    **{_greek(command): f"$\\{command}$" for command in _GREEK.split()},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "\N{LESS-THAN OR EQUAL TO}": r"$\leq$",
    "\N{GREATER-THAN OR EQUAL TO}": r"$\geq$",
    "\N{MINUS SIGN}": "$-$",
}
# What pdfLaTeX sets with no package: most Latin letters, and common signs.
_ALWAYS_SET = re.compile(
    r"(?![«»ÐÞðþĄąĐđĘęĦħĮįĸĿŀŉŊŋŦŧŲų\u017f])[ -~\xa0-\u017f\u2013\u2014\u2018\u2019\u201c\u201d…€]"
)
# Anything else is an error in pdfLaTeX unless a package provides it, so it falls back on its code.
_IF_SET = (
    r"\ifcase\ifdefined\Umathcode1\else\ifcsname u8:\detokenize{%s}\endcsname"
    r"\ifnum\pdfstrcmp{\encodingdefault}{OT1}=0 0\else1\fi\else0\fi\fi\relax"
    r"{[}U+%04X{]}\else{}%s\fi{}"
)
_UNBROKEN = 16


def for_html(text: object) -> str:
    # Notebooks typeset whatever lies between two dollar signs, or \( and \), of one element.
    return re.sub(r"[$\\]", r"<span>\g<0></span>", html.escape(one_line(text)))


def for_latex(text: object) -> str:
    plain = unicodedata.normalize("NFC", one_line(text))
    return " ".join(map(_latex_word, plain.split(" ")))


def _latex_word(word: str) -> str:
    pieces = []
    for position, character in enumerate(word):
        if character in "-'," and word[position - 1 : position] == character:
            pieces.append("{}")
        # LaTeX hyphenates no names, so a long one would run off the page.
        if len(word) > _UNBROKEN and position and (position % 8 == 0 or word[position - 1] in "_:"):
            pieces.append(r"\linebreak[0]" if word[position - 1] in "_:" else r"\penalty9999{}")
        if character in _LATEX or _ALWAYS_SET.match(character):
            pieces.append(_LATEX.get(character, character))
        else:
            pieces.append(_IF_SET % (character, ord(character), character))
    return "".join(pieces)


def for_markdown(text: object) -> str:
    """Text for a table's cell or for a paragraph, whose start must not open a list or a heading."""
    plain = re.sub(r"[\\`*_\[\]<>|&~$^@{}]", r"\\\g<0>", one_line(text).strip())
    return re.sub(r"^(\d+(?=[.)](?: |$))|(?=[-+#:=]))", r"\1\\", plain)


def for_spreadsheet(text: object) -> str:
    """A leading quote keeps a spreadsheet from running the text as a formula."""
    plain = one_line(text)
    return "'" + plain if plain.lstrip().startswith(("=", "+", "-", "@")) else plain
