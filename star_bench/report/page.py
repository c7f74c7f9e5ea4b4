"""A comparison's files, among them one self-contained HTML page."""

import base64
import json
from html import escape
from pathlib import Path
from string import Template

from star_bench.report.plots import draw_all
from star_bench.report.tables import LEGEND, caption, cells, csv_text, latex
from star_bench.results import Results
from star_env.plumbing.files import write_text

REPORT_FILES = (
    "results.json",
    "results.csv",
    "table.tex",
    "report.html",
    "returns.png",
    "curves.png",
)


def _encoded(picture: Path) -> str:
    return base64.b64encode(picture.read_bytes()).decode()


def _page(results: Results, pictures: dict[str, Path]) -> str:
    header, *lines = ([escape(cell) for cell in line] for line in cells(results))
    template = Template(Path(__file__).with_name("page.html").read_text(encoding="utf-8"))
    return template.substitute(
        title=escape(caption(results)),
        header="".join(f'<th scope="col">{cell}</th>' for cell in header),
        rows="\n".join(
            f'<tr><th scope="row">{name}</th>{"".join(f"<td>{cell}</td>" for cell in rest)}</tr>'
            for name, *rest in lines
        ),
        legend=escape(LEGEND),
        notes="".join(f"<li>{escape(remark)}</li>" for remark in results.remarks()),
        pictures="\n".join(
            f'<img alt="{about}" src="data:image/png;base64,{_encoded(path)}">'
            for about, path in pictures.items()
        ),
        scenario=escape(
            "\n".join(f"{key} = {json.dumps(value)}" for key, value in results.scenario.items())
        ),
        version=escape(results.package_version),
    )


def write_report(results: Results, folder: Path) -> None:
    """The CSV comes last, since a spreadsheet may hold it open."""
    results.save(folder / "results.json")
    write_text(folder / "table.tex", latex(results))
    write_text(folder / "report.html", _page(results, draw_all(results, folder)))
    try:
        write_text(folder / "results.csv", csv_text(results))
    except PermissionError:
        raise PermissionError(
            f"{folder / 'results.csv'} is open in another program, so it is out of date. The rest "
            "of the report is written. Close it, and repeat the command."
        ) from None
