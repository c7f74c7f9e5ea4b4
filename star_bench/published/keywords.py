"""The docs' table of keywords: `python -m star_bench.published.keywords` brings it up to date."""

import json
import re
from pathlib import Path

from star_bench.report.tables import markdown
from star_env.plumbing.files import write_text
from star_env.scenario import DEFAULTS, KEYWORDS

PAGE = Path("docs/environment.md")


def with_current_table(page: str) -> str:
    """The page, with its table of keywords as `Scenario` declares them."""
    lines = [["Keyword", "Default", "Values", "Meaning"]]
    for name, keyword in KEYWORDS.items():
        default = "–" if DEFAULTS[name] is None else f"`{json.dumps(DEFAULTS[name])}`"
        lines.append([f"`{name}`", default, keyword.accepts, keyword.meaning])
    table = markdown(lines, text_columns=4) + "\n"
    return re.sub(r"^\| Keyword \|.*\n(\|.*\n)*", lambda _: table, page, flags=re.MULTILINE)


if __name__ == "__main__":
    write_text(PAGE, with_current_table(PAGE.read_text(encoding="utf-8")))
