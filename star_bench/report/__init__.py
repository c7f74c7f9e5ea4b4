"""Results as tables, pictures and a page."""

from pathlib import Path

from star_bench.report.page import page
from star_bench.report.plots import draw_all
from star_bench.report.tables import csv_text, latex
from star_bench.results import Results
from star_env.files import write_text


def write_report(results: Results, folder: Path) -> None:
    results.save(folder / "results.json")
    write_text(folder / "results.csv", csv_text(results))
    write_text(folder / "table.tex", latex(results))
    write_text(folder / "report.html", page(results, draw_all(results, folder)))
