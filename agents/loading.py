"""Making a policy of a saved agent or of a plain function."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from agents.drift.agent import DriftAgent
from agents.saved import AGENT_FILE, Agent, Saved
from agents.star_net.agent import SearchingStarNet, StarNet
from agents.stock.agent import MixingAgent, MlpAgent
from agents.surface.agent import SurfaceAgent
from baselines import Policy
from star_env.controls import CONTROLS
from star_env.plumbing import checks
from star_env.plumbing.arrays import Array
from star_env.plumbing.files import PathLike

SHIPPED = {
    "surface-ppo": "SurfacePolicy, trained by PPO from reward alone on StarAirFL-Surface-v0.",
    "drift-es": "lyapunov's solver with a learned value, trained on StarAirFL-Dynamic-v0.",
    "star-net": "A structured network for the full control, trained on StarAirFL-v0.",
    "star-net+search": "online, with a further search from star-net's surface.",
    "star-net-mobile": "star-net, trained further on StarAirFL-Mobile-v0.",
}


def agent_file(name_or_path: PathLike) -> Path:
    if name_or_path in SHIPPED:
        name = str(name_or_path).removesuffix("+search")
        return Path(__file__).with_name("weights") / f"{name}.safetensors"
    path = Path(name_or_path)
    if not path.exists():
        if len(path.parts) == 1 and not path.suffix:
            raise checks.unknown("agent or folder", str(path), SHIPPED)
        raise FileNotFoundError(f"{path} does not exist. Give the folder that training wrote.")
    if path.suffix == ".zip":
        raise ValueError(
            f"{path} looks like an SB3 file, and loading one can run code. If you trust it, name "
            f"it as sb3:{path} on the command line, or pass the loaded model to agents.from_sb3."
        )
    if path.is_dir() and not (path / AGENT_FILE).is_file():
        raise FileNotFoundError(f"{path} has no {AGENT_FILE}. Give the folder that training wrote.")
    return path / AGENT_FILE if path.is_dir() else path


def as_agent(saved: Saved) -> Agent:
    kinds: dict[str, Callable[[Saved], Agent]] = {
        "drift": DriftAgent,
        "mlp": MlpAgent,
        "mixing-mlp": MixingAgent,
        "star-net": StarNet,
        "surface": SurfaceAgent,
    }
    return kinds[checks.choice("network kind", saved.network["kind"], kinds)](saved)


def load(name_or_path: PathLike, **options: Any) -> Agent:
    """A shipped agent by name, or a saved one from its folder or file.

    star-net+search takes the options of `online`. No other agent has any.
    """
    saved, searching = Saved.read(agent_file(name_or_path)), name_or_path == "star-net+search"
    for option in options:
        if not searching:
            raise ValueError(f"{name_or_path} takes no options. Omit {option}.")
        checks.choice("option of star-net+search", option, ("effort", "margin_db"))
    return SearchingStarNet(saved, **options) if searching else as_agent(saved)


class _Function(Policy):
    solver = "function"

    def __init__(self, function: Callable[[Array], Any], control: str | None) -> None:
        self._function, self.control = function, control

    def __call__(self, observation: Array) -> Array:
        return np.asarray(self._function(observation))


def from_function(function: Callable[[Array], Any], control: str | None = None) -> Policy:
    """A causal policy from observation → action. It takes the scenario's control by default."""
    return _Function(function, control and checks.choice("control", control, CONTROLS))
