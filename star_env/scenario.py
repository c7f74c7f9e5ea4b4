"""The keywords of `gym.make`, checked and frozen."""

import copy
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, get_args

import numpy as np

from star_env.channels.sizes import sizes_in_file
from star_env.plumbing import checks
from star_env.plumbing.arrays import Floats
from star_env.plumbing.files import stamp
from star_env.plumbing.keywords import (
    Choice,
    ChoiceOrCode,
    ChoiceOrNumbers,
    Code,
    Flag,
    Keyword,
    Location,
    NamedValues,
    PerUser,
    Point,
    Points,
    Real,
    Text,
    Whole,
)
from star_env.plumbing.user_code import Registry, names_code, names_file
from star_env.systems.catalogue import BUILT_IN_SYSTEMS
from star_env.tasks.catalogue import BUILT_IN, TASKS, BoundConstants, find_task

ByUser = float | Sequence[float]

MAX_COEFFICIENTS = 2**22
"""The most complex numbers in one round's channels."""

CONFIG_FORMAT = 1

FILE_PARTS = "training", "validation", "scoring"

BUILT_IN_OBJECTIVES = {
    "sum-rate": "noma_users",
    "least-rate": "noma_users",
    "energy-efficiency": "noma_users",
    "low-mse": "airfl_users",
}
"""Each with the users whom it is about."""

OBJECTIVES = Registry[Any]("objective", built_in=BUILT_IN_OBJECTIVES)

CONTROLS_WITH_SYSTEMS = "full", "surface", "mix"


def _watts(dbm: ByUser, users: int) -> Floats:
    return np.full(users, 10 ** ((np.asarray(dbm) - 30) / 10))


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """Everything that defines an environment. Each keyword is declared here and nowhere else.

    Users 0..N-1 are NOMA users, and the other K are AirFL users.
    """

    noma_users: Annotated[int, Whole("N, the users who send data of their own", 0, 256)] = 3
    airfl_users: Annotated[int, Whole("K, the users who send gradients", 0, 256)] = 3
    elements: Annotated[int, Whole("M, the elements of the surface", 0, 65_536)] = 20
    rounds: Annotated[int, Whole("T, the rounds of an episode", 1, 1_000_000)] = 200

    bs_position: Annotated[
        Sequence[float], Point("Where the base station stands", -1e4, 1e4, "m")
    ] = (0.0, 0.0)
    surface_y: Annotated[float, Real("The surface stands at (0, y)", -1e4, 1e4, "m")] = 50.0
    user_radius: Annotated[float, Real("The radius of the users' disc", 0, 1e4, "m")] = 5.0
    user_positions: Annotated[
        Sequence[Sequence[float]] | None,
        Points("Where users start; else at random", -1e4, 1e4, "m"),
    ] = None
    reference_loss_db: Annotated[float, Real("The path loss at 1 m", -150, 0, "dB")] = -30.0
    path_loss_exponent: Annotated[float, Real("α, for each link without its own", 0, 8)] = 2.2
    direct_exponent: Annotated[float | None, Real("α from user to base station", 0, 8)] = None
    user_surface_exponent: Annotated[float | None, Real("α from user to surface", 0, 8)] = None
    surface_bs_exponent: Annotated[float | None, Real("α from surface to base station", 0, 8)] = (
        None
    )
    rician_factor: Annotated[
        float, Real("Line of sight over scatter, from surface to base station", 0, 1e9)
    ] = 2.0
    direct_link: Annotated[bool, Flag("False blocks the users' direct links")] = True
    blockage_db: Annotated[float, Real("A further loss on the direct links", 0, 300, "dB")] = 0.0
    surface_gain_db: Annotated[
        float, Real("Added to each path through the surface", -100, 100, "dB")
    ] = 30.0
    speed: Annotated[float | None, Real("Users walk, and fading is correlated", 0, 200, "m/s")] = (
        None
    )
    carrier_ghz: Annotated[float, Real("The carrier, for the Doppler shift", 1e-3, 1e3, "GHz")] = (
        2.4
    )
    round_seconds: Annotated[float, Real("A round's length, for walking users", 1e-6, 10, "s")] = (
        0.01
    )
    csi_error: Annotated[
        float, Real("The estimation error's share of each coefficient's power", 0, 0.99)
    ] = 0.0
    channel_file: Annotated[str | None, Location("Your own channels, as .npz or .mat")] = None
    channel_episodes: Annotated[
        str | Sequence[int] | None,
        ChoiceOrNumbers("Which of the file's episodes are played; else all", FILE_PARTS),
    ] = None
    channel_model: Annotated[str | None, Code("Your own generator of an episode's channels")] = None

    protocol: Annotated[
        str,
        Choice("Whether an element serves one side or both", ("switch", "split", "split-coupled")),
    ] = "switch"
    phase_bits: Annotated[int | None, Whole("The bits of a phase; else continuous", 1, 8)] = None
    order: Annotated[
        str, Choice("NOMA users are decoded by index, or strongest first", ("fixed", "adaptive"))
    ] = "fixed"
    bs_antennas: Annotated[int, Whole("The base station's antennas", 1, 64)] = 1
    user_antennas: Annotated[int, Whole("Each user's antennas", 1, 16)] = 1
    sic_residue: Annotated[float, Real("The share of a decoded user's power that stays", 0, 1)] = (
        0.0
    )
    noise_dbm: Annotated[float, Real("σ², the receiver's noise", -200, 50, "dBm")] = -70.0
    system: Annotated[
        str | None, Code("Other physics, as a subclass of star_env.System", tuple(BUILT_IN_SYSTEMS))
    ] = None

    peak_power_dbm: Annotated[ByUser, PerUser("The most in any one round", -100, 80, "dBm")] = 23.0
    average_power_dbm: Annotated[
        ByUser, PerUser("P̄; a user's energy for the episode is T·P̄", -100, 80, "dBm")
    ] = 20.0
    circuit_power_dbm: Annotated[
        ByUser | None,
        PerUser("What a user draws besides what it sends, for energy efficiency", -100, 80, "dBm"),
    ] = None
    min_rate: Annotated[
        ByUser, PerUser("Each NOMA user's quality of service", 0, 30, "bit/s/Hz", "noma_users")
    ] = 1.0
    max_mse: Annotated[float, Real("ε₀, the most error in the AirFL sum", 1e-12, 1e6)] = 0.01
    battery_rounds: Annotated[
        float | None, Real("A battery of so many times P̄, in place of the budget T·P̄", 1, 1e6)
    ] = None
    harvest_dwell: Annotated[
        float, Real("The mean length of a rich or poor harvest", 1, 1e6, "rounds")
    ] = 10.0
    buffer: Annotated[
        float | None,
        Real("A queue for each NOMA user, in place of a rate for each round", 1e-3, 1e6, "bit/Hz"),
    ] = None
    traffic_dwell: Annotated[
        float, Real("The mean length of a burst of packets, or of a pause", 1, 1e6, "rounds")
    ] = 5.0

    task: Annotated[str, ChoiceOrCode("What is learned; none computes Υ alone", TASKS)] = "linear"
    learning_rate: Annotated[float | None, Real("λ; else the task's own", 1e-12, 100)] = None
    decay_offset: Annotated[float | None, Real("ν; round t has λ(1 + ν)/(t + ν)", 1e-6, 1e9)] = None
    batch_size: Annotated[int, Whole("Samples for each user and round", 1, 10_000)] = 50
    local_steps: Annotated[
        int, Whole("SGD steps of each user, who sends the sum of their gradients", 1, 1000)
    ] = 1
    symbols: Annotated[
        str, Choice("How gradients are scaled to be sent", ("raw", "normalised"))
    ] = "raw"
    partition: Annotated[
        str, Choice("How users share a classifier's data", ("iid", "non-iid", "dirichlet"))
    ] = "iid"
    dirichlet_alpha: Annotated[
        float, Real("The Dirichlet partition's concentration; less is more uneven", 1e-3, 1e6)
    ] = 0.5
    accuracy_every: Annotated[int, Whole("Rounds between a classifier's tests", 1, 1_000_000)] = 10
    data_dir: Annotated[str | None, Location("The folder with the images")] = None
    device: Annotated[str, Text("The torch device on which a classifier trains")] = "cpu"

    control: Annotated[
        str,
        Choice(
            "What an agent sees and sets",
            ("full", "steering", "power", "discrete", "surface", "mix", "level", "beamformed"),
        ),
    ] = "full"
    bound: Annotated[
        str, Choice("Υ as printed, or with Lemma 1's cross terms", ("paper", "corrected"))
    ] = "paper"
    reward: Annotated[str, Choice("Whose fall is rewarded", ("bound", "loss", "none"))] = "bound"
    cost_weight: Annotated[float, Real("The reward's charge for a unit of cost", 0, 1e6)] = 0.1
    infeasible_penalty: Annotated[
        float, Real("The reward's charge for an infeasible round", 0, 1e6)
    ] = 0.02
    rate_weight: Annotated[
        float, Real("The reward's gain for each bit/s/Hz of the NOMA sum rate", 0, 1e3)
    ] = 0.0
    objective: Annotated[
        str | None, Code("What else a round is rewarded for", tuple(BUILT_IN_OBJECTIVES))
    ] = None
    objective_weight: Annotated[
        float, Real("The reward's gain for a unit of the objective", 0, 1e12)
    ] = 1.0
    parameters: Annotated[
        Mapping[str, Any],
        NamedValues("Values for a system or your code; one is set as parameters.NAME"),
    ] = dataclasses.field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        for name, keyword in KEYWORDS.items():
            value = getattr(self, name)
            if value is not None or DEFAULTS[name] is not None:
                object.__setattr__(self, name, keyword.checked(name, value, self))
        if self.learning_rate is None:
            object.__setattr__(self, "learning_rate", find_task(self.task).learning_rate)
        self._check_combination()
        if not names_code(self.task):  # Else the simulator checks it: reading a file runs no code.
            self.check_learning_rate()

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> "Scenario":
        """Like `Scenario(**keywords)`, but a misspelt keyword gets a suggestion.

        A `channel_file` sets the rounds, elements and antennas that are not given, and a keyword
        such as "parameters.rho" sets one of the `parameters`.
        """
        keywords = fold_parameters(keywords)
        for name in keywords:
            if name not in KEYWORDS:
                hint = checks.unknown("scenario keyword", name, KEYWORDS)
                raise checks.UnknownKeyword(
                    f"{hint} (Got an unexpected keyword argument {name!r}.)"
                )
        return cls(**sizes_in_file(keywords, DEFAULTS) | dict(keywords))

    @classmethod
    def from_stored(cls, keywords: Mapping[str, Any]) -> "Scenario":
        """The scenario in a file of unknown origin. No code that it names is run."""
        if keywords.get("learning_rate") is None:
            raise ValueError("The stored scenario is damaged: it has no learning_rate.")
        return cls.from_keywords(keywords)

    def keywords(self) -> dict[str, Any]:
        """All keywords, ready for JSON or `gym.make`."""
        keywords = {name: getattr(self, name) for name in KEYWORDS}
        return keywords | {"parameters": copy.deepcopy(self.parameters)}

    def value_of(self, keyword: str) -> Any:
        """The checked value of a keyword, which may be one such as "parameters.rho"."""
        value: Any = self.keywords()
        for name in keyword.split("."):
            value = value[name]
        return value

    def replace(self, **changes: Any) -> "Scenario":
        """A copy with some keywords changed."""
        return self.from_keywords(self.keywords() | changes)

    @property
    def users(self) -> int:
        """U = N + K."""
        return self.noma_users + self.airfl_users

    @property
    def antenna_pairs(self) -> int:
        return self.bs_antennas * self.user_antennas

    @property
    def adaptive(self) -> bool:
        """Whether the decoding order follows each round's gains."""
        return self.order == "adaptive"

    @property
    def trained_task(self) -> str:
        """The task, or "none" if there are no AirFL users to learn it."""
        return self.task if self.airfl_users else "none"

    @property
    def rewards_learning(self) -> bool:
        """Whether the reward has a learning part."""
        return self.reward != "none" and self.airfl_users > 0

    @property
    def rewards_metric(self) -> bool:
        """Whether the objective names a metric of the system, and no function."""
        name = self.objective
        function = names_code(name) or name in BUILT_IN_OBJECTIVES or name in OBJECTIVES
        return bool(self.system and name) and not function

    @property
    def drawn(self) -> bool:
        """Whether the channels are the built-in ones."""
        return self.channel_file is None and self.channel_model is None

    @property
    def dynamic(self) -> bool:
        """Whether there are batteries or queues."""
        return bool(self.battery_rounds or self.buffer)

    @property
    def capacity(self) -> Floats:
        """[U] the most energy that a user holds, in watt-rounds. Without a battery, T·P̄."""
        return (self.battery_rounds or self.rounds) * self.average_power

    @property
    def noise_power(self) -> float:
        """σ² in watts."""
        return float(10 ** ((self.noise_dbm - 30) / 10))

    @property
    def peak_power(self) -> Floats:
        """[U] watts."""
        return _watts(self.peak_power_dbm, self.users)

    @property
    def average_power(self) -> Floats:
        """P̄, [U] watts."""
        return _watts(self.average_power_dbm, self.users)

    @property
    def circuit_power(self) -> Floats:
        """[U] watts, which are 0 without `circuit_power_dbm`."""
        dbm = self.circuit_power_dbm
        return np.zeros(self.users) if dbm is None else _watts(dbm, self.users)

    @property
    def min_rates(self) -> Floats:
        """[N] bit/s/Hz."""
        return np.full(self.noma_users, self.min_rate)

    @property
    def constants(self) -> BoundConstants:
        """The task's constants in Υ."""
        return find_task(self.task).constants

    def learning_rates(self) -> Floats:
        """λ of each round, [T]."""
        offset = self.decay_offset
        decay = (1 + offset) / (np.arange(1, self.rounds + 1) + offset) if offset else 1
        return np.full(self.rounds, self.learning_rate) * decay

    def _check_combination(self) -> None:
        if not self.users:
            raise ValueError("noma_users and airfl_users are both 0. At least one user is needed.")
        needed = BUILT_IN_OBJECTIVES.get(self.objective or "")
        if needed and not getattr(self, needed):
            raise ValueError(f"objective={self.objective!r} needs {needed} of at least 1.")
        size = self.users * self.antenna_pairs * (self.elements + 1)
        if size > MAX_COEFFICIENTS:
            raise ValueError(
                f"A round would have {size:,} channel coefficients, and the limit is "
                f"{MAX_COEFFICIENTS:,}. Use fewer users, antennas or elements."
            )
        if self.system and self.control not in CONTROLS_WITH_SYSTEMS:
            raise ValueError(
                f"control={self.control!r} knows only the paper's round, and cannot play "
                f"system={self.system!r}. Use one of {', '.join(CONTROLS_WITH_SYSTEMS)}."
            )
        if self.control == "discrete" and self.phase_bits is None:
            raise ValueError("control='discrete' needs phase_bits, for example phase_bits=2.")
        if self.reward == "loss" and self.task == "none":
            raise ValueError("reward='loss' needs a task that trains, for example task='linear'.")
        if self.partition != "iid" and self.task in ("linear", "none"):
            raise ValueError(
                f"partition={self.partition!r} needs a task with labels, such as 'mnist'."
            )
        if self.channel_file is not None:
            for name in ("speed", "user_positions", "blockage_db", "channel_model"):
                if getattr(self, name):
                    raise ValueError(f"{name} shapes drawn channels. Omit it or channel_file.")

    def check_learning_rate(self) -> None:
        """Λ₃ is least when all ϖ equal s, and is then 1 - 2μλs + curvature·(λs)²."""
        if not self.airfl_users:
            return
        mu = self.constants.convexity
        smoothness = self.constants.smoothness
        curvature = mu * smoothness / (self.airfl_users if self.bound == "paper" else 1)
        if mu * mu >= curvature:
            limit = (mu - (mu * mu - curvature) ** 0.5) / curvature
            fault = "could reach 0"
        else:
            limit = 2 * mu / curvature
            fault = "would reach 1 on an ideal channel"
        if self.learning_rate is not None and self.learning_rate >= limit * (1 - 1e-6):
            raise ValueError(
                f"At learning_rate={self.learning_rate:g} the bound's contraction Λ₃ {fault}. "
                f"Use a learning_rate below {limit:.4g}."
            )


KEYWORDS: dict[str, Keyword] = {
    field.name: get_args(field.type)[1] for field in dataclasses.fields(Scenario)
}
DEFAULTS = {field.name: field.default for field in dataclasses.fields(Scenario)}
DEFAULTS["parameters"] = {}


def names_parameter(name: object) -> bool:
    """Whether a keyword is one such as "parameters.rho"."""
    parts = str(name).split(".")
    return parts[0] == "parameters" and len(parts) > 1 and all(parts)


def known_keyword(name: str) -> str:
    """A keyword's own spelling. The name of a parameter keeps the user's."""
    if names_parameter(name.strip()):
        return name.strip()
    return checks.choice("scenario keyword", name, KEYWORDS)


def fold_parameters(*layers: Mapping[str, Any]) -> dict[str, Any]:
    """Merge keywords, later ones over earlier, with each "parameters.rho" put into `parameters`.

    Within a layer, such an entry wins over the whole table, and leaves the rest of it.
    """
    folded: dict[str, Any] = {}
    for layer in layers:
        folded |= {name: value for name, value in layer.items() if not names_parameter(name)}
        for name in filter(names_parameter, layer):
            table = KEYWORDS["parameters"].checked("parameters", folded.get("parameters"), None)
            folded["parameters"] = table
            _, *path, last = name.split(".")
            for step in path:
                table = table.setdefault(step, {})
                if not isinstance(table, dict):
                    raise ValueError(f"{name} cannot be set, since {step} is {table!r}.")
            table[last] = layer[name]
    return folded


def with_paths(keywords: Mapping[str, Any], locate: Callable[[Path], Path]) -> dict[str, Any]:
    """The keywords, with each file or folder that they name put through `locate`."""
    located = dict(keywords)
    for name, value in keywords.items():
        kind = KEYWORDS.get(name)
        file = isinstance(kind, Code | ChoiceOrCode) and names_file(value)
        if file or (isinstance(kind, Location) and value and isinstance(value, str)):
            located[name] = str(locate(Path(value)))
    return located


def own_code(scenario: Scenario) -> dict[str, str]:
    """The keywords that stand for a user's code."""
    task = None if scenario.task in BUILT_IN else scenario.task
    function = scenario.objective not in BUILT_IN_OBJECTIVES and not scenario.rewards_metric
    named = {
        "channel_model": scenario.channel_model,
        "task": task,
        "objective": scenario.objective if function else None,
        "system": None if scenario.system in BUILT_IN_SYSTEMS else scenario.system,
    }
    return {keyword: name for keyword, name in named.items() if name}


def bare(scenario: Scenario) -> Scenario:
    """The same channels and spaces without a learner, for when rewards do not matter."""
    unrewarded = {"reward": "bound", "objective": None, "objective_weight": 1}
    return scenario.replace(task="none", learning_rate=None, partition="iid", **unrewarded)


def run_config(settings: Mapping[str, Any], scenario: Scenario) -> dict[str, Any]:
    """The content of the config.json that repeats a run from any folder."""
    keywords = with_paths(scenario.keywords(), Path.resolve)
    return stamp("config", CONFIG_FORMAT) | dict(settings) | {"scenario": keywords}
