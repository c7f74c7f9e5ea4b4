"""The environment in other libraries' conventions."""

from typing import Any

from star_env.plumbing import checks


def parallel_env(
    env_id: str = "StarAirFL-v0", render_mode: str | None = None, **keywords: Any
) -> Any:
    """A PettingZoo parallel environment whose agents are the users and the surface."""
    checks.require("pettingzoo", "pettingzoo")
    from star_env.integrations.parallel import StarAirFLParallelEnv

    return StarAirFLParallelEnv(env_id, render_mode, **keywords)
