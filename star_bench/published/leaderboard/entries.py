"""The tables, and the policies in each."""

import re
from dataclasses import dataclass, field, replace
from typing import Any

from agents.saved import AGENT_FILE
from agents.training.folder import LAST, UNTRAINED
from agents.training.settings import TrainSettings
from baselines.schemes import SCHEMES
from star_bench.suites.tasks import SUITE

SDR_EPISODES, TRAINING_SEEDS = 10, (0, 1, 2)
FEW_EPISODES = 3
# As printed, the algorithms take seconds for a round. In these 10, Υ* forgets as in 100 usual ones.
SHORT: dict[str, Any] = {"rounds": 10, "learning_rate": 0.2}
SURFACE, STOCK = "StarAirFL-Surface-v0", ("ppo", "sac", "td3", "ddpg")
DYNAMIC = "StarAirFL-Dynamic-v0"
MATCHED_EFFORT = 160  # At which online takes as long over a decision as star-net+search.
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
    """Neighbours with the same title are shown as one table, in which `case` tells them apart."""

    slug: str
    title: str
    env: str
    entries: list[Entry]
    episodes: int = 100
    keywords: dict[str, Any] = field(default_factory=dict)
    against: tuple[str, str] = ("full", "alternating")  # The table and entry of paired differences.
    case: str = ""


def _named(*names: str) -> list[Entry]:
    return [Entry(name) for name in names]


def _with_untrained(
    name: str, env: str, seeds: tuple[int, ...] = TRAINING_SEEDS, **keywords: Any
) -> list[Entry]:
    training = TrainSettings(env=env, keywords=keywords, algorithm=name, validations=10)
    return [
        Entry(name, training, seeds),
        Entry(f"{name}, untrained", training, seeds, file=UNTRAINED),
    ]


def _ladder(env: str) -> list[Entry]:
    stock = (entry for name in ("ppo", "sac", "td3") for entry in _with_untrained(name, env))
    return [*stock, *_named("zero", "random")]


def _on_surface(order: str, seeds: tuple[int, ...] = TRAINING_SEEDS) -> list[Entry]:
    return [
        entry
        for name in ("surface-ppo", *STOCK)
        for entry in _with_untrained(name, SURFACE, seeds, order=order)
    ]


def _variant(name: str, *entries: Entry, episodes: int = 30) -> Table:
    env, slug = f"StarAirFL-{name}-v0", name.lower()
    return Table(
        slug,
        "The other ids",
        env,
        [*_named("fast", "online", "random"), *entries],
        episodes,
        against=(slug, "online"),
        case=name,
    )


_RESIZED = "Other numbers of elements, without retraining"
_FARSIGHTED = TrainSettings(env=DYNAMIC, validations=10)
_SHORTSIGHTED = replace(_FARSIGHTED, hyperparameters={"gamma": 0})

TABLES = [
    Table(
        "dynamic",
        f"`{DYNAMIC}`: batteries and queues",
        DYNAMIC,
        [
            *_named(
                *(name + how for name in ("lyapunov", "myopic") for how in ("", ":surface=power"))
            ),
            *_named("lyapunov:effort=4", "zero", "random"),
            *(
                entry
                for name in ("drift-es", "ppo", "sac", "td3")
                for entry in _with_untrained(name, DYNAMIC)
            ),
            *_with_untrained("surface-ppo", DYNAMIC, control="surface"),
            Entry("ppo, last", _FARSIGHTED, file=LAST),
            Entry("ppo with gamma=0", _SHORTSIGHTED),
            Entry("ppo with gamma=0, last", _SHORTSIGHTED, file=LAST),
        ],
        against=("dynamic", "lyapunov"),
    ),
    Table(
        "surface",
        f"`{SURFACE}`: the surface control, in the adaptive order",
        SURFACE,
        [
            Entry("conventional-ris", episodes=SDR_EPISODES),
            *(Entry(name, episodes=FEW_EPISODES) for name in ("alternating", "random-ris")),
            *_named(
                "fast",
                "online",
                "online:effort=0",
                *(f"{name}:solver=fast" for name in SCHEMES),
                "random",
            ),
            *_on_surface("adaptive"),
        ],
        against=("surface", "conventional-ris:solver=fast"),
    ),
    Table(
        "surface-fixed",
        f'`{SURFACE}` with `order="fixed"`',
        SURFACE,
        [*_named("online", "random"), *_on_surface("fixed", seeds=(0,))],
        keywords={"order": "fixed"},
        against=("surface-fixed", "online"),
    ),
    *(
        Table(
            f"surface-m{count}",
            _RESIZED,
            SURFACE,
            _named("online", "surface-ppo", "random"),
            keywords={"elements": count},
            against=(f"surface-m{count}", "online"),
            case=f"Surface, M = {count}",
        )
        for count in (10, 40, 96)
    ),
    Table(
        "m96",
        _RESIZED,
        "StarAirFL-v0",
        _named("online", "star-net"),
        keywords={"elements": 96},
        against=("m96", "online"),
        case="v0, M = 96",
    ),
    Table(
        "full",
        "`StarAirFL-v0`: the full control",
        "StarAirFL-v0",
        [
            *(Entry(name, episodes=SDR_EPISODES) for name in ("alternating", *SCHEMES)),
            *_named(
                "fast",
                "online",
                *(f"{name}:solver=fast" for name in SCHEMES),
                "star-net",
                "star-net+search",
                f"online:effort={MATCHED_EFFORT}",
            ),
            Entry(
                "star-net, untrained",
                TrainSettings(algorithm="star-net", steps=1),
                seeds=(0,),
                file=UNTRAINED,
            ),
            Entry("star-net-ppo", TrainSettings(algorithm="star-net-ppo", validations=4)),
            *_ladder("StarAirFL-v0"),
        ],
    ),
    Table(
        "printed",
        "`StarAirFL-v0` with `rounds=10, learning_rate=0.2`: the algorithms as printed",
        "StarAirFL-v0",
        _named(
            *(name + how for name in ("alternating", *SCHEMES) for how in ("", ":printed=true")),
            "fast",
        ),
        FEW_EPISODES,
        SHORT,
        against=("printed", "alternating"),
    ),
    *(
        Table(name.lower(), "The steering and power controls", env, _ladder(env), case=name)
        for name, env in (("Steering", "StarAirFL-Steering-v0"), ("Power", "StarAirFL-Power-v0"))
    ),
    _variant(
        "Mobile",
        *_named(f"online:margin_db={MOBILE_MARGIN_DB:g}", "star-net", "star-net-mobile"),
        episodes=100,
    ),
    _variant("MIMO", Entry("alternating", episodes=3)),
    _variant("Discrete"),
    _variant("Split"),
    _variant("Large", Entry("star-net")),
    _variant("Blocked", Entry("star-net")),
    _variant("Paper", Entry("star-net")),
]

# The suite's entries, as arguments of `star_bench.suite`.
SUITE_ENTRIES: dict[str, dict[str, Any]] = {
    "best causal solver": {"policy": {name: task.solver for name, task in SUITE.items()}},
    **{name: {"policy": name} for name in ("online", "lyapunov", "surface-ppo")},
    "best shipped agent": {
        "policy": {
            "surface": "surface-ppo",
            "dynamic": "drift-es",
            "fixed-order": "star-net",
            "imperfect": "star-net-mobile",
            "large": "star-net",
        }
    },
    "random": {"policy": "random:control=full"},
}
