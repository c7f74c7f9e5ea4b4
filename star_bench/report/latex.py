"""Tables for LaTeX, under pdflatex and without further packages for any letter."""

import unicodedata

from star_bench.report.tables import STAND_IN_NOTE, Cells, printable

_LATEX = {c: "\\" + c for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "±": r"$\pm$",
    "†": r"$^\dagger$",
    "µ": r"$\mu$",
    "–": "--",
    "−": "$-$",
    "ß": r"\ss{}",
    "ø": r"\o{}",
}


_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327", "`'^~\"rvc", strict=True))
_LIKE_LATIN = dict(
    zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True)
)  # LaTeX has no macros for these.


def _latex_of(character: str) -> str | None:
    """What sets the character under pdflatex without further packages, if anything does."""
    if character in _LATEX or character.isascii():
        return _LATEX.get(character, character)
    letter, *marks = list(unicodedata.normalize("NFD", character))
    if letter.isascii() and len(marks) == 1 and marks[0] in _ACCENTS:
        return rf"\{_ACCENTS[marks[0]]}{{{letter}}}"
    if character in _LIKE_LATIN:
        return _LIKE_LATIN[character]
    words = unicodedata.name(character, "").split()
    if len(words) == 4 and words[0] == "GREEK" and "Α" <= character <= "ω":
        name = words[3].lower().replace("lamda", "lambda")
        return f"$\\{name.title() if words[1] == 'CAPITAL' else name}$"
    return None


def _escaped(text: str) -> str:
    return "".join(_latex_of(c) or "?" for c in printable(text)).replace("---", "-{}-{}-")


def latex(cells: Cells, caption: str, text_columns: int = 1) -> str:
    """The first column holds policies' names. A table of many columns spans the page."""
    table = [list(line) for line in cells]
    foreign = [i for i, line in enumerate(table) if None in map(_latex_of, line[0])]
    note = f" {STAND_IN_NOTE}" if foreign else ""
    originals = [f"% Policy {i} is {table[i][0]}" for i in foreign]
    for i in foreign:
        table[i][0] = f"Policy {i}"
    header, *lines = (" & ".join(map(_escaped, line)) + r" \\" for line in table)
    kind = "table*" if len(table[0]) > 4 else "table"
    return "\n".join(
        [
            r"% Needs \usepackage{booktabs,graphicx}",
            *originals,
            rf"\begin{{{kind}}}",
            r"\centering",
            rf"\caption{{{_escaped(caption + note)}}}",
            r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
            rf"\begin{{tabular}}{{{'l' * text_columns}{'r' * (len(table[0]) - text_columns)}}}",
            r"\toprule",
            header,
            r"\midrule",
            *lines,
            r"\bottomrule",
            r"\end{tabular}}",
            rf"\end{{{kind}}}",
            "",
        ]
    )
