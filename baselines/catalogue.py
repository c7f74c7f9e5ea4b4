"""The reference policies by name."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from baselines.fast.drift import Lyapunov, Myopic
from baselines.fast.online import Online
from baselines.fast.planner import FastPlanner
from baselines.matched import Matched
from baselines.policy import Policy, Random, Zero
from baselines.schemes import SCHEMES, Scheme
from baselines.swarm import Swarm
from star_env.plumbing import checks

_Factory = Callable[..., Policy]


class _Entry(NamedTuple):
    about: str
    plays: _Factory | Scheme  # A scheme is planned by the solver that its option names.
    solver: str | None = None  # Or by this one.


_CATALOGUE = {
    "alternating": _Entry(
        "The paper's optimiser: trust-region SCA and penalty SDR in turn.", Scheme(), "sdr"
    ),
    **{name: _Entry(scheme.about, scheme) for name, scheme in SCHEMES.items()},
    "fast": _Entry("A compiled planner for the same problem as alternating.", Scheme(), "fast"),
    "gradient": _Entry("A planner for any system, from its gradients alone.", Scheme(), "gradient"),
    "online": _Entry("The causal twin of fast.", Online),
    "lyapunov": _Entry("Drift plus penalty, for batteries and queues.", Lyapunov),
    "myopic": _Entry("The best choice for each round alone.", Myopic),
    "swarm": _Entry("A particle swarm that searches each round's action.", Swarm),
    "matched": _Entry("Each element follows the plain sum of its side's phasors.", Matched),
    "random": _Entry("Uniformly random actions.", Random),
    "zero": _Entry("The all-zero action.", Zero),
}
POLICIES = {name: entry.about for name, entry in _CATALOGUE.items()}


def _planner(scheme: Scheme, solver: str | None) -> _Factory:
    """Solvers are imported late, since cvxpy and torch each take a second."""
    if solver == "fast":
        return partial(FastPlanner, scheme)
    if solver == "gradient":
        checks.require("train", "torch")
        from baselines.gradient.planner import GradientPlanner

        return partial(GradientPlanner, scheme)
    from baselines.default_solver import AlternatingOrGradient
    from baselines.paper.alternating import Alternating

    return partial(Alternating if solver else AlternatingOrGradient, scheme)


def _named_solver(options: dict[str, Any]) -> str | None:
    """A scheme's option `solver` is taken out. An option of the paper's algorithms names those."""
    if "solver" in options:
        return checks.choice("solver", options.pop("solver"), ("sdr", "fast", "gradient"))
    return "sdr" if options.keys() - {"workers", "progress"} else None


def make_policy(name: str, **options: Any) -> Policy:
    """A reference policy. docs/policies.md lists the options of each.

    The benchmark schemes take `solver="sdr"` (the paper's algorithms), "fast" or "gradient". The
    default is "sdr", and "gradient" under a system.
    """
    name = checks.choice("policy", name, POLICIES)
    _, factory, solver = _CATALOGUE[name]
    if isinstance(factory, Scheme):
        factory = _planner(factory, solver or _named_solver(options))
    known = ["solver"] * (name in SCHEMES) + list(inspect.signature(factory).parameters)
    for option in options:
        if option not in known:
            raise checks.unknown(f"option of {name}", option, known)
    return factory(**options)
