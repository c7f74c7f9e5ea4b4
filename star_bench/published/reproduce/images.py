"""Figures 6 to 9: image classifiers trained through the channel."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.stats import spearmanr

from star_bench.published.reproduce.finding import Finding, exceeds, feasible_cell
from star_bench.published.reproduce.panels import draw_sweep, legend_of
from star_bench.published.reproduce.study import BENCHMARK, PAPER, PROPOSED, SCHEMES, Case, Study
from star_bench.report.plots import line_style, new_figure, shared_legend
from star_bench.results import NOISE_FREE, Results, Row

_PARTITIONS = ("iid", "non-iid")
_SMOOTHED_ROUNDS = 10
_LEARNED = 0.15  # Guessing gives 0.1, and near that the schemes differ by chance alone.
# Each claim's pairs of a better and a worse scheme.
_ORDERS = {
    "noise-free FL learns best": [(NOISE_FREE, scheme) for scheme in SCHEMES],
    "the STAR-RIS beats the other schemes": [
        (PROPOSED, scheme) for scheme in SCHEMES if scheme != PROPOSED
    ],
    "equal power is worst": [
        (scheme, "equal-power") for scheme in SCHEMES if scheme != "equal-power"
    ],
    "a conventional surface beats random phases": [("conventional-ris", "random-ris")],
}
_NOISES_DBM = -70, -65, -60, -55
_JUDGED_DBM = -60
_LOOSE_MSE = 0.1
_ABOUT_IMAGES = (
    "A quarter of the images are kept for testing, and losses are means over "
    f"{_SMOOTHED_ROUNDS} rounds. With IID data every user has all classes, and with non-IID data "
    "each has only a few."
)
_HEADER = ["Loss", "Accuracy", "Bound ratio", "Feasible"]


def _episodes(count: int) -> str:
    return f"{count} episode{'s' * (count > 1)}"


def _smoothed_loss(row: Row) -> list[float]:
    loss = row.curves["loss"]
    windows = (loss[max(t + 1 - _SMOOTHED_ROUNDS, 0) : t + 1] for t in range(len(loss)))
    return [float(np.mean(window)) for window in windows]


def _cells(row: Row) -> list[str]:
    return [
        f"{_smoothed_loss(row)[-1]:.3f}",
        f"{row.mean('accuracy'):.2%}",
        f"{row.mean('bound_ratio'):.4g}",
        feasible_cell(row),
    ]


def _plot(
    loss: Axes, accuracy: Axes, results: Results, rows: Mapping[str, Row], title: str
) -> None:
    """The schemes' accuracies would overlap, so each is shown less that of noise-free FL."""
    rounds = np.array(results.curve_rounds)
    ideal = results[NOISE_FREE].curves["accuracy"]
    tested = (rounds % results.scenario["accuracy_every"] == 0) | (rounds == rounds[-1])
    for i, (name, row) in enumerate(rows.items()):
        loss.plot(rounds, _smoothed_loss(row), **line_style(i, name))
        points = 100 * np.subtract(row.curves["accuracy"], ideal)
        accuracy.plot(rounds[tested], points[tested], **line_style(i, name))
    loss.set(title=title, ylabel="Training loss")
    accuracy.set(xlabel="Round", ylabel="Accuracy less noise-free (points)")


def _classify(
    study: Study, name: str, episodes: Mapping[str, int], keywords: dict[str, Any], about: str = ""
) -> Finding:
    cases = {
        (env, partition): Case(env, SCHEMES, episodes[env], keywords | {"partition": partition})
        for env, partition in product(episodes, _PARTITIONS)
    }
    played = study.run(name, cases)
    figure, panels = new_figure(len(cases), 2, size=(3.3 if len(cases) > 2 else 4.6, 3))
    size = _size(name)
    rounds = f" of {keywords['rounds']} rounds" * (keywords["rounds"] != 200)
    rate = played[BENCHMARK, "iid"].scenario["learning_rate"]
    finding = Finding(
        f"Classifying {name} images",
        f"The users learn from {size} at a learning rate of {rate:g}, in "
        f"{_episodes(episodes[BENCHMARK])}{rounds}. {about}".strip(),
        figure,
        [["Environment", "Data", "Scheme", *_HEADER]],
    )
    for i, ((env, partition), results) in enumerate(played.items()):
        rows = {row.name: row for row in results.rows}
        _plot(panels[i], panels[i + len(cases)], results, rows, f"{env}, {partition}")
        finding.table += [[env, partition, row.name, *_cells(row)] for row in results.rows]
    shared_legend(figure, 5)

    for env in episodes:
        _judge(finding, name, env, played[env, "iid"], played[env, "non-iid"])
    iid, skewed = (
        100 * np.ptp([played[BENCHMARK, partition][scheme].mean("accuracy") for scheme in SCHEMES])
        for partition in _PARTITIONS
    )
    finding.summary = (
        f"The schemes' final accuracies lie within {iid:.2f} percentage points with IID data, and "
        f"within {skewed:.2f} with non-IID data."
    )
    if PAPER in episodes and played[PAPER, "iid"][NOISE_FREE].mean("accuracy") < _LEARNED:
        finding.summary += " One episode at the paper's learning rate learns nothing."
    return finding


def _judge(finding: Finding, name: str, env: str, iid: Results, skewed: Results) -> None:
    """The paper ranks the schemes by both training loss and test accuracy."""
    on_data = f"On {name}, non-IID data gives lower accuracy"
    if (best := iid[NOISE_FREE].mean("accuracy")) < _LEARNED:
        for claim in (*(f"On {name}, {order}" for order in _ORDERS), on_data):
            finding.judge(claim, env, [False], f"nothing learns; noise-free FL reaches {best:.1%}")
        return
    for order, names in _ORDERS.items():
        pairs = [(one[better], one[worse]) for one in (iid, skewed) for better, worse in names]
        by_loss = [exceeds(worse, better, "loss") for better, worse in pairs]
        by_accuracy = [exceeds(better, worse, "accuracy") for better, worse in pairs]
        leads = [better.mean("accuracy") - worse.mean("accuracy") for better, worse in pairs]
        finding.judge(
            f"On {name}, {order}",
            env,
            by_loss + by_accuracy,
            f"{sum(by_loss)} of {len(pairs)} comparisons by the last round's loss, "
            f"{sum(by_accuracy)} by accuracy; {100 * np.mean(leads):+.2f} points on average",
        )
    finding.judge(
        on_data,
        env,
        [exceeds(iid[scheme], skewed[scheme], "accuracy") for scheme in SCHEMES],
        f"STAR-RIS reaches {skewed[PROPOSED].mean('accuracy'):.1%} on non-IID data and "
        f"{iid[PROPOSED].mean('accuracy'):.1%} on IID",
    )


def _size(name: str) -> str:
    from star_env.tasks.images import load_images

    count = len(load_images(name.replace("-", ""), None)[1])
    return f"{count:,}{' of the 60,000' * (name == 'CIFAR-10' and count < 60_000)} images"


def _mnist_keywords(study: Study) -> dict[str, Any]:
    rounds, every = (10, 10) if study.quick else (200, 20)
    return {"task": "mnist", "rounds": rounds, "accuracy_every": every}


def _mnist_episodes(study: Study) -> int:
    return 1 if study.quick else 10


def mnist(study: Study) -> Finding:
    keywords = _mnist_keywords(study)
    episodes = {BENCHMARK: _mnist_episodes(study), PAPER: 1}
    return _classify(study, "MNIST", episodes, keywords, _ABOUT_IMAGES)


def cifar10(study: Study) -> Finding:
    rounds = 1 if study.quick else study.cifar_rounds
    keywords = {"task": "cifar10", "rounds": rounds, "accuracy_every": max(rounds // 8, 1)}
    keywords |= {"batch_size": 8} if study.quick else {}
    return _classify(study, "CIFAR-10", {BENCHMARK: 1 if study.quick else 3}, keywords)


def symbols(study: Study) -> Finding:
    episodes = _mnist_episodes(study)
    policies = {PROPOSED: "fast", "no-ris": "no-ris:solver=fast"}
    kinds = "raw", "normalised"
    case = Case(BENCHMARK, policies, episodes, _mnist_keywords(study))
    played = dict(zip(kinds, study.sweep("Symbols", case, {"symbols": kinds}).results, strict=True))
    rows = {
        f"{name}, {kind}": results[name] for kind, results in played.items() for name in policies
    }
    rows[NOISE_FREE] = played["raw"][NOISE_FREE]
    figure, (loss, accuracy) = new_figure(2)
    _plot(loss, accuracy, played["raw"], rows, f"{BENCHMARK}, MNIST")
    loss.set(xlabel="Round", yscale="log")
    shared_legend(figure, 5)
    method = (
        f"This figure is ours, with {_episodes(episodes)} of MNIST. The paper's analysis sends raw "
        "gradients, but users can scale them to unit variance first."
    )
    table = [["Scheme and symbols", *_HEADER]]
    table += [[name, *_cells(row)] for name, row in rows.items()]
    finding = Finding("Raw or normalised gradients", method, figure, table)
    raw, normalised = (
        100 * (rows[NOISE_FREE].mean("accuracy") - rows[f"no-ris, {kind}"].mean("accuracy"))
        for kind in kinds
    )
    finding.summary = (
        f"Without a surface, raw gradients lose {raw:.1f} points of accuracy against noise-free "
        f"FL, and normalised ones lose {normalised:.1f}."
    )
    return finding


def _ratios_and_losses(rows: Sequence[Row]) -> tuple[list[float], list[float]]:
    return [row.mean("bound_ratio") for row in rows], [_smoothed_loss(row)[-1] for row in rows]


def noise(study: Study) -> Finding:
    episodes = 1 if study.quick else 5
    levels = _NOISES_DBM[:: 2 if study.quick else 1]
    keywords = _mnist_keywords(study) | {"max_mse": _LOOSE_MSE}
    case = Case(BENCHMARK, SCHEMES, episodes, keywords)
    swept = study.sweep("Noise", case, {"noise_dbm": levels})
    uneven = replace(case, keywords=keywords | {"noise_dbm": _JUDGED_DBM, "partition": "non-iid"})
    (skewed,) = study.run("Noise, non-IID", {0: uneven}).values()

    figure, (left, right) = new_figure(2)
    legend_of(figure, draw_sweep(left, swept, "accuracy"), 6)
    for i, name in enumerate(SCHEMES):
        ratios, losses = _ratios_and_losses([results[name] for results in swept.results])
        colour = line_style(i, name)["color"]
        right.loglog(ratios, losses, "os^D"[i], color=colour, markerfacecolor="none")
    right.set(xlabel="Bound ratio", ylabel="Measured loss")

    ratios, losses = _ratios_and_losses([one[name] for one in swept.results for name in SCHEMES])
    overall = spearmanr(ratios, losses).statistic
    method = (
        f"This figure is ours, with {_episodes(episodes)} of MNIST at each noise power and a loose "
        f"MSE limit of {_LOOSE_MSE}."
    )
    table = [["Noise (dBm)", "Data", "Scheme", *_HEADER]]
    for level, results in zip(levels, swept.results, strict=True):
        table += [[str(level), "iid", row.name, *_cells(row)] for row in results.rows]
    table += [[str(_JUDGED_DBM), "non-iid", row.name, *_cells(row)] for row in skewed.rows]
    finding = Finding("Does the bound predict real learning?", method, figure, table)
    judged = swept.at(noise_dbm=_JUDGED_DBM)
    _judge(finding, f"MNIST at {_JUDGED_DBM} dBm", BENCHMARK, judged, skewed)
    star, random = (judged[name].mean("accuracy") for name in (PROPOSED, "random-ris"))
    finding.summary = (
        f"With ten times the usual noise, the STAR-RIS reaches {star:.1%} accuracy and random "
        f"phases reach {random:.1%}. The bound ranks the measured losses with a correlation of "
        f"{overall:.2f}."
    )
    return finding
