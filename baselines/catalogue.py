"""The reference policies by name."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

from baselines.fast.drift import Lyapunov, Myopic
from baselines.fast.online import Online
from baselines.fast.planner import FastPlanner
from baselines.policy import Policy, Random, Zero
from baselines.schemes import SCHEMES, Scheme
from star_env.plumbing import checks

POLICIES = {
    "alternating": "The paper's optimiser: trust-region SCA and penalty SDR in turn.",
    "equal-power": "Each user sends at its average power, and the surface is optimised.",
    "random-ris": "Random phases, with optimised modes and powers.",
    "conventional-ris": "Half of the elements reflect and half transmit.",
    "no-ris": "No surface, and optimised powers.",
    "fast": "A compiled planner for the same problem as alternating.",
    "online": "The causal twin of fast.",
    "lyapunov": "Drift plus penalty, for batteries and queues.",
    "myopic": "The best choice for each round alone.",
    "random": "Uniformly random actions.",
    "zero": "The all-zero action.",
}
_CAUSAL: dict[str, Callable[..., Policy]] = {
    "online": Online,
    "lyapunov": Lyapunov,
    "myopic": Myopic,
    "random": Random,
    "zero": Zero,
}


def _planner(scheme: Scheme, solver: str) -> Callable[..., Policy]:
    if checks.choice("solver", solver, ("sdr", "fast")) == "fast":
        return partial(FastPlanner, scheme)
    from baselines.paper.alternating import Alternating  # cvxpy takes a second to import.

    return partial(Alternating, scheme)


def make_policy(name: str, **options: Any) -> Policy:
    """A reference policy. docs/policies.md lists the options of each.

    The benchmark schemes take `solver="sdr"` (the paper's algorithms, the default) or "fast".
    """
    name = checks.choice("policy", name, POLICIES)
    known = ["solver"] if name in SCHEMES else []
    factory: Callable[..., Policy]
    if name in SCHEMES:
        factory = _planner(SCHEMES[name], options.pop("solver", "sdr"))
    elif name in ("alternating", "fast"):
        factory = _planner(Scheme(), "fast" if name == "fast" else "sdr")
    else:
        factory = _CAUSAL[name]
    known += inspect.signature(factory).parameters
    for option in options:
        if option not in known:
            raise checks.unknown(f"option of {name}", option, known)
    return factory(**options)
