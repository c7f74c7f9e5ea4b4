"""`make integrations`: install the library of each recipe in examples/libraries, and run it.

Each gets a virtual environment of its own in front of this one, so that torch is installed once.
Arguments narrow it to the recipes whose name contains one of them. It needs Linux, for the
network that has nothing but loopback.
"""

import os
import re
import subprocess
import sys
import sysconfig
import tempfile
import tomllib
from pathlib import Path

RECIPES = sorted((Path(__file__).resolve().parent.parent / "examples/libraries").glob("*.py"))
# Some libraries probe the network or a public hub, so a recipe sees loopback alone.
OFFLINE = ["unshare", "--map-root-user", "--net", "sh", "-c", 'ip link set lo up && exec "$@"', "-"]


def needs(recipe):
    """The pinned library, and any command to run first, from the script's inline metadata."""
    block = recipe.read_text(encoding="utf-8").split("# ///")[1].removeprefix(" script")
    metadata = tomllib.loads(block.replace("\n# ", "\n"))
    (requirement,) = metadata["dependencies"]
    return requirement, metadata.get("tool", {}).get("star-airfl", {}).get("before")


def python_with(requirement):
    folder = Path(sys.prefix, "integrations", re.sub(r"\W+", "-", requirement))
    if not (folder / "done").exists():
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        shared = f"import site; site.addsitedir({sysconfig.get_path('purelib')!r})\n"
        (next(folder.glob("lib/*/site-packages")) / "shared.pth").write_text(shared)
        subprocess.run([folder / "bin/pip", "install", "--quiet", requirement], check=True)
        (folder / "done").touch()
    return folder / "bin/python"


def passes(recipe):
    requirement, before = needs(recipe)
    commands = [before.split()] if before else []
    commands.append([python_with(requirement), recipe])
    with tempfile.TemporaryDirectory() as folder:
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        variables = os.environ | {"MINARI_DATASETS_PATH": folder, "PATH": path}
        runs = (
            subprocess.run([*OFFLINE, *command], cwd=folder, env=variables, timeout=900)
            for command in commands
        )
        return all(run.returncode == 0 for run in runs)


if __name__ == "__main__":
    words = sys.argv[1:] or [""]
    chosen = [recipe for recipe in RECIPES if any(word in recipe.name for word in words)]
    if not chosen:
        sys.exit(f"No such recipe. Choose from {', '.join(recipe.stem for recipe in RECIPES)}.")
    outcomes = {recipe.name: passes(recipe) for recipe in chosen}
    for name, passed in outcomes.items():
        print("passed" if passed else "FAILED", name)
    sys.exit(not all(outcomes.values()))
