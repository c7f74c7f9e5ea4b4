"""`make integrations`: install each library with a recipe in docs/ecosystem.md, and run it.

Each gets a virtual environment of its own in front of this one, so that torch is installed once.
Arguments narrow it to the recipes whose heading contains one of them.
"""

import os
import re
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

ROOT = Path(__file__).parent.parent
HEADING = "\n## Recipes\n"
# Some libraries probe the network or a public hub, so a recipe sees loopback alone.
OFFLINE = ["unshare", "--map-root-user", "--net", "sh", "-c", 'ip link set lo up && exec "$@"', "-"]


def recipes():
    page = (ROOT / "docs/ecosystem.md").read_text(encoding="utf-8")
    for section in page.partition(HEADING)[2].split("\n### ")[1:]:
        heading = section.partition("\n")[0]
        yield heading, heading.split("`")[1], re.findall(r"```(\w+)\n(.*?)```", section, re.DOTALL)


def python_with(requirement):
    folder = Path(sys.prefix, "integrations", re.sub(r"\W+", "-", requirement))
    if not (folder / "done").exists():
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        shared = f"import site; site.addsitedir({sysconfig.get_path('purelib')!r})\n"
        (next(folder.glob("lib/*/site-packages")) / "shared.pth").write_text(shared)
        subprocess.run([folder / "bin/pip", "install", "--quiet", requirement], check=True)
        (folder / "done").touch()
    return folder / "bin/python"


def passes(requirement, blocks):
    runners = {"python": python_with(requirement), "sh": "sh"}
    with tempfile.TemporaryDirectory() as folder:
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        variables = os.environ | {"MINARI_DATASETS_PATH": folder, "PATH": path}
        runs = (
            subprocess.run(
                [*OFFLINE, runners[language], "-c", code], cwd=folder, env=variables, timeout=900
            )
            for language, code in blocks
        )
        return all(run.returncode == 0 for run in runs)


if __name__ == "__main__":
    outcomes = {
        heading: passes(requirement, blocks)
        for heading, requirement, blocks in recipes()
        if any(word in heading for word in sys.argv[1:] or [""])
    }
    for heading, passed in outcomes.items():
        print("passed" if passed else "FAILED", heading)
    sys.exit(not (outcomes and all(outcomes.values())))
