"""Tables for LaTeX, under pdflatex and without further packages for any letter."""

import re
import textwrap
import unicodedata

from star_bench.report.tables import STAND_IN_NOTE, Cells, column_groups, printable

PAGE_LETTERS = 115  # That fit across a page in the table's font.

_PAGE_LINES = 40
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
# LaTeX has no macros for these.
_LIKE_LATIN = dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))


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


def _number(text: str) -> str:
    """A cell with true minus signs, and with powers of ten in place of an e."""
    text = re.sub(
        r"(?<=\d)e([-+]\d+)", lambda found: rf"${{\times}}10^{{{int(found[1])}}}$", _escaped(text)
    )
    return re.sub(r"^-(?=\d)", "$-$", text)


def _blocks(table: Cells, text_columns: int) -> list[Cells]:
    """Parts that each fit a page. Each repeats the header and the columns of text."""
    header, *lines = table
    return [
        [[line[i] for i in group] for line in [header, *lines[start : start + _PAGE_LINES]]]
        for group in column_groups(table, text_columns, PAGE_LETTERS)
        for start in range(0, max(len(lines), 1), _PAGE_LINES)
    ]


def _heading(text: str, side: str) -> str:
    """A long heading takes several lines, so that it does not widen its column."""
    lines = textwrap.wrap(text, 14, break_long_words=False, break_on_hyphens=False)
    stacked = r"\\".join(map(_number, lines))
    if len(lines) < 2:
        return stacked
    return rf"\begin{{tabular}}[b]{{@{{}}{side}@{{}}}}{stacked}\end{{tabular}}"


def _tabular(block: Cells, text_columns: int) -> list[str]:
    header, *lines = block
    sides = "l" * text_columns + "r" * (len(header) - text_columns)
    body = (
        [*map(_escaped, line[:text_columns]), *map(_number, line[text_columns:])] for line in lines
    )
    return [
        r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
        rf"\begin{{tabular}}{{{sides}}}",
        r"\toprule",
        " & ".join(map(_heading, header, sides)) + r" \\",
        r"\midrule",
        *(" & ".join(line) + r" \\" for line in body),
        r"\bottomrule",
        r"\end{tabular}}\par\medskip",
    ]


def latex(cells: Cells, caption: str, text_columns: int = 1) -> str:
    """The first column holds policies' names. A table that would not fit a page is split."""
    table = [list(line) for line in cells]
    foreign = [i for i, line in enumerate(table) if None in map(_latex_of, line[0])]
    caption += f" {STAND_IN_NOTE}" if foreign else ""
    text = [r"% Needs \usepackage{booktabs,graphicx}"]
    for i in foreign:
        text.append(f"% Policy {i} is {table[i][0]}")
        table[i][0] = f"Policy {i}"
    kind = "table*" if column_groups(table, 1, PAGE_LETTERS // 2)[1:] else "table"
    blocks = _blocks(table, text_columns)
    together = max(_PAGE_LINES // (len(table) + 1), 1)
    for start in range(0, len(blocks), together):
        about = "The previous table, continued." if start else caption
        text += [rf"\begin{{{kind}}}", rf"\caption{{{_escaped(about)}}}"]
        text.append(r"\centering\footnotesize\setlength{\tabcolsep}{4pt}")
        for block in blocks[start : start + together]:
            text += _tabular(block, text_columns)
        text.append(rf"\end{{{kind}}}")
    return "\n".join([*text, ""])
