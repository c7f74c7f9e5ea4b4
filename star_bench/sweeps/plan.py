"""A sweep whose every point is checked, ready to train its agents and play."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from agents.own.record import OWN_ALGORITHM
from agents.saved import AGENT_FILE
from agents.training.folder import UNTRAINED
from agents.training.settings import record_of
from agents.wrapping import Wrapper, name_of
from star_bench.comparison import MAX_EPISODES, Comparison, check_kept_rounds, prepare
from star_bench.policies import Source
from star_bench.results import NOISE_FREE
from star_bench.run.jobs import Runner
from star_bench.run.training import (
    Runs,
    Trained,
    Training,
    Trial,
    agents_of,
    planned_runs,
    scoring_keywords,
    train_and_score,
)
from star_bench.sweeps import grid
from star_bench.sweeps.grid import CASE, STEPS, Cases, Over, is_of_training, point_text
from star_bench.sweeps.lines import Policies, entries_of, lines_of, named_lines, rows_at
from star_bench.sweeps.results import Sweep
from star_bench.sweeps.series import cautions
from star_env.plumbing import checks
from star_env.plumbing.files import stamp
from star_env.plumbing.folders import Config
from star_env.plumbing.user_code import frozen, snapshot
from star_env.scenario import CONFIG_FORMAT, fold_parameters, names_parameter, own_code, with_paths

Point = Mapping[str, Any]


@contextmanager
def _at(point: Point) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"At {point_text(point)}: {error}") from None


@dataclass
class SweepPlan:
    """The arguments are those of `sweep`. Making a plan checks them all, and writes nothing."""

    policies: Policies
    over: Over
    env: str
    episodes: int
    seed: int
    keywords: Mapping[str, Any]
    wrapper: Wrapper | None = None
    training: Training | None = None
    by_round: bool = False
    cases: Cases | None = None

    def __post_init__(self) -> None:
        self.cases = grid.cases_of(self.cases)
        self.axes = grid.axes_of(self.over, self.cases)
        self.points = grid.points_of(self.axes)
        self.lines = lines_of(self.policies)
        self.episodes = checks.whole("episodes", self.episodes, 1, MAX_EPISODES)
        self.seed = checks.whole("seed", self.seed, 0, 2**62)
        if (total := len(self.points) * self.episodes) > MAX_EPISODES:
            raise ValueError(
                f"{len(self.points)} points of {self.episodes:,} episodes make {total:,}, and the "
                f"limit is {MAX_EPISODES:,}. Use fewer, or several sweeps."
            )
        for keyword in self.points[0].keys() & self.keywords.keys():
            checks.ignored(f"{keyword} is both swept and set. Only the swept values count.")
        self.keywords = fold_parameters(
            {key: value for key, value in self.keywords.items() if key not in self.points[0]}
        )
        for name in self.lines:
            if self.training and name.removesuffix(", untrained") == self.training.name:
                raise ValueError(f"{name} names a policy and the trained agent. Rename it.")
        self._check_training_keys()
        self._schemes: dict[str, dict[str, None]] = {name: {} for name in self.lines}
        self._rows = [self._rows_at(point) for point in self.points]
        self.comparisons = list(map(self._checked, self.points, self._rows))
        self._refuse_unread_parameters()
        if self.by_round:  # Each training seed adds a trained and an untrained row.
            check_kept_rounds(
                self.comparisons, 2 * len(self.training.seeds) if self.training else 0
            )

    def _settings(self, point: Point) -> dict[str, Any]:
        """What differs at this point: the swept values, and the settings of its case."""
        swept = {key: value for key, value in point.items() if key != CASE}
        return swept | dict(self.cases[point[CASE]]) if self.cases else swept

    def _keywords(self, point: Point) -> dict[str, Any]:
        own = {key: own for key, own in self._settings(point).items() if not is_of_training(key)}
        return fold_parameters(self.keywords, own)

    def _training(self, point: Point, training: Training) -> Training:
        settings = self._settings(point)
        tuned = {
            key.partition(".")[2]: settings[key]
            for key in filter(grid.names_hyperparameter, settings)
        }
        steps = settings.get(STEPS, training.steps)
        return replace(training, steps=steps, hyperparameters={**training.hyperparameters, **tuned})

    def _check_training_keys(self) -> None:
        if not self.training:
            for key in (key for point in self.points for key in self._settings(point)):
                if is_of_training(key):
                    raise ValueError(
                        f"{key} is a setting of --train. Name an algorithm, or omit it."
                    )
            return
        swept = self.points[0].keys()
        for key in swept & grid.ALSO_TUNED:
            checks.ignored(
                f"{key} is the federated model's, so {self.training.name} keeps its own. To vary "
                f"the agent's, sweep tune.{key}."
            )
        fixed = [f"tune.{name}" for name in self.training.hyperparameters]
        for key in swept & {*fixed, *[STEPS] * bool(self.training.steps)}:
            checks.ignored(f"{key} is both swept and set. Only the swept values count.")

    def _refuse_unread_parameters(self) -> None:
        """Only a system or a user's code reads parameters, unless they choose the policies."""
        read = self.wrapper or any(
            own_code(one.scenario)
            or one.scenario.system
            or not all(entrant.certain for entrant in one.entrants)
            for one in self.comparisons
        )
        chosen = any(rows != self._rows[0] for rows in self._rows)
        own_algorithm = self.training and record_of(self.training.algorithm) is OWN_ALGORITHM
        if read or chosen or own_algorithm:
            return
        for axis in self.axes:
            if all(map(names_parameter, axis.keywords)):
                raise ValueError(
                    f"Nothing reads {axis.keywords[0]}, so all points would be the same. Set the "
                    "system, objective, channel_model, task or wrapper that reads it."
                )

    def _rows_at(self, point: Point) -> dict[str, Source]:
        rows: dict[str, Source] = {}
        for name, line in self.lines.items():
            with _at(point):
                own = rows_at(point, name, line)
            for row in own.keys() & rows.keys():
                raise ValueError(f"{row!r} names two policies. Rename one.")
            self._schemes[name] |= dict.fromkeys(own)
            rows |= own
        return rows

    def _checked(self, point: Point, rows: dict[str, Source]) -> Comparison:
        with _at(point):
            stand_in: dict[str, Source] = {"zero": "zero"} if self.training else {}
            return self._prepare(point, rows or stand_in, self._runs(point, Path()))

    def _prepare(self, point: Point, rows: Mapping[str, Source], runs: Runs) -> Comparison:
        keywords = self._keywords(point) | scoring_keywords(runs)
        return prepare(
            rows,
            self.env,
            self.episodes,
            self.seed,
            keywords,
            self.wrapper,
            self.by_round,
            with_matched=True,
        )

    def _runs(self, point: Point, home: Path) -> Runs:
        if not self.training:
            return {}
        training = self._training(point, self.training)
        runs = planned_runs(training, self.env, self._keywords(point), self.wrapper, home)
        control = next(iter(runs.values())).scenario.control
        if str(self._settings(point).get("control", control)).lower() != control:
            raise ValueError(
                f"{self.training.name} would train on control={control}. To sweep the control, "
                "omit --control, and use an algorithm that takes any."
            )
        return runs

    def _trial(self, index: int, home: Path) -> Trial:
        if not self.training:
            return Trial({}, lambda _: self.comparisons[index])
        point = self.points[index]
        runs = self._runs(point, home)
        name = self.training.name
        agents: dict[str, Trained] = {}
        for line, file in ((name, AGENT_FILE), (f"{name}, untrained", UNTRAINED)):
            if rows := agents_of(runs, line + ", seed {seed}" * (len(runs) > 1), file):
                self._schemes[line] = dict.fromkeys(rows)
                agents |= rows
        return Trial(agents, lambda own: self._prepare(point, self._rows[index] | own, runs))

    def run(
        self,
        label: str,
        runner: Runner,
        store: Path | None,
        *,
        tolerant: bool = True,
        home: Path = Path(),
        overwrite: bool = False,
    ) -> Sweep:
        """`home` is the folder for the agents."""
        with frozen(snapshot()):  # Training takes long, and the user may edit meanwhile.
            trials = [self._trial(index, home) for index in range(len(self.points))]
            results = train_and_score(
                label, trials, runner, store, overwrite=overwrite, tolerant=tolerant
            )
        schemes = {name: list(own) for name, own in self._schemes.items()}
        schemes |= {row.name: [row.name] for one in results for row in one.references}
        if not any(one.own_reward for one in results):
            schemes[NOISE_FREE] = [NOISE_FREE]
        played = Sweep(self.axes, results, schemes, named_lines(self.lines))
        for caution in cautions(played.axes, results):
            checks.ignored(caution)
        return played

    def config(self) -> Config:
        """The run as `--config` reads it."""
        first = self.comparisons[0]
        given = {key: first.scenario.value_of(key) for key in self.keywords}
        for key in given.keys() & self._settings(self.points[0]).keys():  # Its case replaces it.
            given[key] = checks.json_value(key, self.keywords[key])
        cases = {name: with_paths(own, Path.resolve) for name, own in (self.cases or {}).items()}
        if "parameters" in given:  # The first point may have put its own among them.
            given["parameters"] = checks.json_value("parameters", self.keywords["parameters"])
        training = self.training.config() if self.training else {}
        return stamp("config", CONFIG_FORMAT) | {
            "env": first.env,
            "policies": list(entries_of(self.lines)),
            "over": grid.over_of(self.axes[:1] if cases else self.axes, Path.resolve),
            **({"cases": cases} if cases else {}),
            "episodes": self.episodes,
            "seed": self.seed,
            "wrapper": name_of(self.wrapper),
            "by_round": bool(self.by_round),
            "train": training.pop("algorithm", None),
            **training,
            "scenario": with_paths(given, Path.resolve),
        }
