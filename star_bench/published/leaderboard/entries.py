"""The tables, and the policies in each."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from agents.saved import AGENT_FILE
from agents.training.folder import UNTRAINED
from agents.training.settings import TrainSettings
from baselines.schemes import SCHEMES
from star_bench.run.training import Training
from star_bench.suites.references import REFERENCE
from star_bench.suites.results import UNTRAINED_SUFFIX
from star_bench.suites.tasks import SUITE

SDR_EPISODES = 10
FEW_EPISODES = 3
TRAINING_SEEDS = 0, 1, 2
# As printed, the algorithms take seconds for a round. In these 10, Υ* forgets as in 100 usual ones.
SHORT: dict[str, Any] = {"rounds": 10, "learning_rate": 0.2}
BENCHMARK = "StarAirFL-v0"
SURFACE = "StarAirFL-Surface-v0"
DYNAMIC = "StarAirFL-Dynamic-v0"
SEARCH_EPISODES = 20  # For the side tables of an agent that searches.
EFFICIENCY: dict[str, Any] = {"objective": "energy-efficiency", "circuit_power_dbm": 10}
OLDER_NETWORKS = "older networks"
MOBILE_MARGIN_DB = 1.0  # The best of 0.5 to 1.5 dB on 20 validation seeds.


@dataclass(frozen=True)
class Entry:
    """A spec, or with `training` an agent to train first. `episodes` overrides the table's.

    `file` is the one of a training run to play.
    """

    name: str
    training: TrainSettings | None = None
    seeds: tuple[int, ...] = TRAINING_SEEDS
    episodes: int | None = None
    file: str = AGENT_FILE

    @property
    def slug(self) -> str:
        return re.sub(r"[^\w.+]+", "-", self.name)


@dataclass(frozen=True)
class Table:
    """Each entry's lead is over the entry `against`, on the episodes that both played."""

    slug: str
    env: str
    entries: list[Entry]
    episodes: int = 100
    keywords: dict[str, Any] = field(default_factory=dict)
    against: str = "online"


def _named(*names: str) -> list[Entry]:
    return [Entry(name) for name in names]


def _with_untrained(
    name: str, env: str, seeds: tuple[int, ...] = TRAINING_SEEDS, **keywords: Any
) -> list[Entry]:
    training = TrainSettings(env=env, keywords=keywords, algorithm=name, validations=10)
    return [
        Entry(name, training, seeds),
        Entry(name + UNTRAINED_SUFFIX, training, seeds, file=UNTRAINED),
    ]


def _stock_and_rules(env: str) -> list[Entry]:
    stock = (entry for name in ("ppo", "sac", "td3") for entry in _with_untrained(name, env))
    return [*stock, *_named("matched", "zero", "random")]


def _on_surface(order: str, seeds: tuple[int, ...] = TRAINING_SEEDS) -> list[Entry]:
    trained = (
        entry
        for name in ("surface-ppo", "ppo", "sac", "td3", "ddpg")
        for entry in _with_untrained(name, SURFACE, seeds, order=order)
    )
    return [*trained, *_named("online", "matched", "random")]


def _variant(name: str, further: Sequence[Entry] = (), episodes: int = 30) -> Table:
    references = _named("fast", "online", "matched", "random")
    return Table(name.lower(), f"StarAirFL-{name}-v0", [*references, *further], episodes)


def _efforts(name: str, *efforts: float) -> list[Entry]:
    return [Entry(f"{name}:effort={effort:g}") for effort in efforts]


_SURFACE_Q = Entry("surface-q", episodes=SEARCH_EPISODES)
_FAST_SCHEMES = [Entry("fast"), *(Entry(f"{name}:solver=fast") for name in SCHEMES)]
_PAPERS_SOLVERS = "alternating", *SCHEMES

TABLES = [
    Table(
        "full",
        BENCHMARK,
        [
            *(Entry(name, episodes=SDR_EPISODES) for name in _PAPERS_SOLVERS),
            *_FAST_SCHEMES,
            *_named("online", "star-net", "star-net+search"),
            Entry(
                "star-net" + UNTRAINED_SUFFIX,
                TrainSettings(algorithm="star-net", steps=1),
                seeds=(0,),
                file=UNTRAINED,
            ),
            Entry("star-net-ppo", TrainSettings(algorithm="star-net-ppo", validations=4)),
            *_stock_and_rules(BENCHMARK),
        ],
        against="alternating",
    ),
    Table(
        "surface",
        SURFACE,
        [
            Entry("conventional-ris", episodes=SDR_EPISODES),
            *(Entry(name, episodes=FEW_EPISODES) for name in ("alternating", "random-ris")),
            *_FAST_SCHEMES,
            *_on_surface("adaptive"),
        ],
        against="matched",
    ),
    Table(
        "dynamic",
        DYNAMIC,
        [
            *_named("lyapunov", "myopic"),
            *_with_untrained("drift-es", DYNAMIC),
            *_with_untrained("surface-ppo", DYNAMIC, control="surface"),
            *_stock_and_rules(DYNAMIC),
        ],
        against="lyapunov",
    ),
    Table("surface-fixed", SURFACE, _on_surface("fixed", seeds=(0,)), keywords={"order": "fixed"}),
    *(
        Table(
            f"surface-m{count}",
            SURFACE,
            [_SURFACE_Q, *_named("online", "surface-ppo", "matched", "random")],
            keywords={"elements": count},
        )
        for count in (10, 40, 96)
    ),
    Table(
        "m10",
        BENCHMARK,
        [_SURFACE_Q, *_named("online", "matched")],
        SEARCH_EPISODES,
        keywords={"elements": 10},
    ),
    Table(
        "m96",
        BENCHMARK,
        [_SURFACE_Q, *_named("online", "star-net", "matched")],
        keywords={"elements": 96},
    ),
    Table(
        "effort",
        BENCHMARK,
        [
            *_efforts("surface-q", 0, 0.25, 1, 4),
            *_efforts("online", 0, 1, 10, 25, 80),
            Entry("matched"),
        ],
        SEARCH_EPISODES,
        against="online:effort=1",
    ),
    Table(
        "efficiency",
        SURFACE,
        [*_with_untrained("surface-q", SURFACE, (0,), **EFFICIENCY), *_named("online", "matched")],
        episodes=10,
        keywords=EFFICIENCY,
    ),
    Table(
        "printed",
        BENCHMARK,
        [
            *(Entry(name + how) for name in _PAPERS_SOLVERS for how in ("", ":printed=true")),
            Entry("fast"),
        ],
        FEW_EPISODES,
        SHORT,
        against="alternating",
    ),
    *(
        Table(slug, env, _stock_and_rules(env), against="zero")
        for slug, env in (("steering", "StarAirFL-Steering-v0"), ("power", "StarAirFL-Power-v0"))
    ),
    _variant(
        "Mobile",
        _named(f"online:margin_db={MOBILE_MARGIN_DB:g}", "star-net", "star-net-mobile"),
        episodes=100,
    ),
    _variant("MIMO", [Entry("alternating", episodes=FEW_EPISODES)]),
    _variant("Discrete"),
    _variant("Split"),
    _variant("Large", _named("star-net")),
    _variant("Blocked", _named("star-net")),
    _variant("Paper", _named("star-net")),
]

# They pin the bottom of the released scales, and are only in the CSV file.
RANDOM_PINS = {f"random through {name}": f"random:control={name}" for name in ("full", "surface")}

_PPO_ON_LEVEL = Training("ppo", seeds=TRAINING_SEEDS, control="level")
_SCHEDULE_ON_LEVEL = Training("schedule", control="level")


def _on_each_task(usual: str | Training, **exceptions: str | Training) -> dict[str, str | Training]:
    return dict.fromkeys(SUITE, usual) | exceptions


# For each of the suite's entries and each task, the policy to play or the agents to train.
SUITE_ENTRIES: dict[str, Mapping[str, str | Training]] = {
    REFERENCE: {name: task.reference_solver for name, task in SUITE.items()},
    "matched": _on_each_task("matched"),
    "zero through level": _on_each_task("zero:control=level"),
    "zero through power": _on_each_task("zero:control=power"),
    "schedule on mix": _on_each_task(Training("schedule", control="mix")),
    # On `large` the control's search is slow, so these two train for fewer steps there.
    "schedule on level": _on_each_task(
        _SCHEDULE_ON_LEVEL, large=replace(_SCHEDULE_ON_LEVEL, steps=96_000)
    ),
    "ppo on level": _on_each_task(
        _PPO_ON_LEVEL,
        large=replace(
            _PPO_ON_LEVEL, steps=64_000, hyperparameters={"clip_range": 1.0, "learning_rate": 6e-3}
        ),
    ),
    "sac on level": _on_each_task(Training("sac", seeds=TRAINING_SEEDS, control="level")),
    "ppo on mix": _on_each_task(Training("ppo", seeds=TRAINING_SEEDS, control="mix")),
    "sac on mix": _on_each_task(Training("sac", seeds=TRAINING_SEEDS, control="mix")),
    "surface-q": _on_each_task(
        Training("surface-q", seeds=TRAINING_SEEDS),
        mimo=Training("surface-q", seeds=TRAINING_SEEDS, control="beamformed"),
    ),
    OLDER_NETWORKS: {
        "surface": "surface-ppo",
        "dynamic": "drift-es",
        "fixed-order": "star-net",
        "imperfect": "star-net-mobile",
        "large": "star-net",
    },
    **{name: _on_each_task(spec) for name, spec in RANDOM_PINS.items()},
}
