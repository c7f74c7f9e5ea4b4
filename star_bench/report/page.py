"""One self-contained HTML page, and a comparison's other files."""

import base64
import json
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from html import escape
from pathlib import Path
from string import Template
from typing import Any

from star_bench.report import tables
from star_bench.report.choices import is_omitted
from star_bench.report.latex import PAGE_LETTERS, latex
from star_bench.report.names import names_in, with_names
from star_bench.report.plots import draw_all
from star_bench.report.tables import Cells
from star_bench.results import Results
from star_env.plumbing.files import write_text

REPORT_FILES = (
    "results.json",
    "results.csv",
    "table.tex",
    "report.html",
    "returns.png",
    "curves.png",
    "rounds.png",
    "rounds.csv",
)


def html_table(table: Cells, text_columns: int) -> str:
    def line(entries: Sequence[str], tag: str) -> str:
        parts = []
        for i, entry in enumerate(entries):
            own = tag if i else "th"
            scope = f' scope="{"col" if tag == "th" else "row"}"' * (own == "th")
            align = ' class="text"' * (i < text_columns)
            text = escape(entry).replace(":", ":<wbr>")  # A name may wrap at its options.
            if own == "td" and not align:  # A number wraps only before its interval.
                text = text.replace(" ±", "</span> <span>±")
                text = f"<span>{text}</span>" if re.search(r"\d", entry) else text
            parts.append(f"<{own}{scope}{align}>{text}</{own}>")
        return f"<tr>{''.join(parts)}</tr>"

    head = f"<thead>{line(table[0], 'th')}</thead>"
    body = "\n".join(line(entries, "td") for entries in table[1:])
    return f'<div class="scroll"><table>\n{head}\n<tbody>\n{body}\n</tbody>\n</table></div>'


def html_picture(about: str, path: Path, width: str = "auto") -> str:
    source = f"data:image/png;base64,{base64.b64encode(path.read_bytes()).decode()}"
    return f'<img alt="{escape(about)}" style="width: {width}" src="{source}">'


def html_notes(legend: str, notes: Sequence[str]) -> str:
    return (
        f"<p>{escape(legend)}</p>\n<ul>{''.join(f'<li>{escape(note)}</li>' for note in notes)}</ul>"
    )


def html_page(title: str, parts: Sequence[str], scenario: Mapping[str, Any], version: str) -> str:
    template = Template(Path(__file__).with_name("page.html").read_text(encoding="utf-8"))
    keywords = "\n".join(f"{key} = {json.dumps(value)}" for key, value in scenario.items())
    return template.substitute(
        title=escape(title),
        body="\n".join(parts),
        scenario=escape(keywords),
        version=escape(version),
    )


def write_records(path: Path, records: Callable[..., list[dict[str, Any]]], by_round: bool) -> None:
    """The episodes, and any rounds beside them. Call it last, for a spreadsheet may hold one."""
    rounds = path.with_name("rounds.csv")
    for file in [path, rounds] if by_round else [path]:
        try:
            write_text(file, tables.csv_text(records(by_round=file == rounds, references=True)))
        except PermissionError:
            raise PermissionError(
                f"{file} is open in another program, so it is out of date. The rest "
                "of the report is written. Close it, and repeat the command."
            ) from None
    if not by_round:
        rounds.unlink(missing_ok=True)


def without_omitted(results: Results, omit: Sequence[str]) -> Results:
    """The results as they are shown. The first row stays, since leads are over it."""
    names = names_in(results)
    first, *others = results.rows
    rows, references = (
        [row for row in own if not is_omitted(names[row.name], omit)]
        for own in (others, results.references)
    )
    return replace(results, rows=[first, *rows], references=references)


def remarks_of(results: Results) -> list[str]:
    names = names_in(results)
    return [with_names(note, names) for note in results.remarks()]


def write_report(
    results: Results, folder: Path, metrics: Sequence[str] = (), omit: Sequence[str] = ()
) -> None:
    """`metrics` get a column. With results by round, they are drawn by round too."""
    results.save(folder / "results.json")
    shown = without_omitted(results, omit)
    title = tables.caption(shown)
    short = tables.brief(shown, PAGE_LETTERS, metrics)
    foresight = ["* sees the future."] * any(row.causal is False for row in shown.rows)
    names = names_in(shown)
    notes = [with_names(note, names) for note in shown.notes]
    notes += tables.about_the_system({names[row.name]: [row] for row in shown.shown})
    about = " ".join([f"{title}.", tables.legend(shown, short), *foresight, *notes])
    write_text(folder / "table.tex", latex(short, about, 2))
    parts = [html_table(tables.cells(shown, metrics), 4)]
    parts.append(html_notes(tables.legend(shown), remarks_of(shown)))
    drawn = draw_all(results, folder, metrics, {row.name for row in shown.shown})
    parts += [html_picture(description, path) for description, path in drawn.items()]
    parts += ["<h2>Every metric</h2>", html_table(tables.every_metric(shown), 2)]
    page = html_page(title, parts, results.scenario, results.package_version)
    write_text(folder / "report.html", page)
    write_records(folder / "results.csv", results.records, results.has_rounds)
