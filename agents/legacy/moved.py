"""Released import paths that have moved. SB3 zips and stored policies name them."""

import importlib
import re
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

_MOVES = {
    r"agents\.surface\.mixing": "agents.stock.mixing",
    r"agents\.surface\.wrapper": "agents.stock.phasor_mix",
    r"agents\.((drift|star_net|surface)(\..+)?)": r"agents.legacy.\1",
}


class MovedModules:
    """An import hook that gives the module at the new path when the old path is imported."""

    def find_spec(self, name: str, *_: object, **__: object) -> ModuleSpec | None:
        for old, new in _MOVES.items():
            if match := re.fullmatch(old, name):
                return ModuleSpec(name, self, origin=match.expand(new))  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ and module.__spec__.origin
        sys.modules[module.__name__] = importlib.import_module(module.__spec__.origin)
