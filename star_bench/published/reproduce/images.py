"""Figures 6 to 9: image classifiers trained through the channel."""

from collections.abc import Mapping, Sequence
from itertools import chain, product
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
    "the proposed scheme beats each benchmark": [
        (PROPOSED, scheme) for scheme in SCHEMES if scheme != PROPOSED
    ],
    "equal power is worst": [
        (scheme, "equal-power") for scheme in SCHEMES if scheme != "equal-power"
    ],
    "conventional beats random phases": [("conventional-ris", "random-ris")],
}
_NOISES_DBM = -70, -65, -60, -55
_JUDGED_DBM = -60
_LOOSE_MSE = 0.1
_HEADER = ["Loss", "Accuracy", "Bound ratio", "Feasible"]


def _episodes(count: int) -> str:
    return f"{count} episode{'s' * (count > 1)}"


def _smoothed_loss(row: Row) -> list[float]:
    loss = row.curves["loss"]
    return [
        float(np.mean(loss[max(t + 1 - _SMOOTHED_ROUNDS, 0) : t + 1])) for t in range(len(loss))
    ]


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
        accuracy.plot(
            rounds[tested],
            100 * np.subtract(row.curves["accuracy"], ideal)[tested],
            **line_style(i, name),
        )
    loss.set(title=title, ylabel="Training loss")
    accuracy.set(xlabel="Round", ylabel="Accuracy less noise-free (points)")


def _classify(
    study: Study, name: str, episodes: Mapping[str, int], keywords: dict[str, Any], size: str
) -> Finding:
    cases = {
        (env, partition): Case(env, SCHEMES, episodes[env], keywords | {"partition": partition})
        for env, partition in product(episodes, _PARTITIONS)
    }
    played = study.run(name, cases)
    figure, panels = new_figure(len(cases), 2, size=(3.3 if len(cases) > 2 else 4.6, 3))
    rates = "; ".join(
        f"{env}: λ = {played[env, 'iid'].scenario['learning_rate']:g}, {_episodes(count)}"
        for env, count in episodes.items()
    )
    finding = Finding(
        f"{name}, IID and non-IID",
        f"{size} {rates}.",
        figure,
        [["Environment", "Data", "Scheme", *_HEADER]],
    )
    for i, ((env, partition), results) in enumerate(played.items()):
        _plot(
            panels[i],
            panels[i + len(cases)],
            results,
            {row.name: row for row in results.rows},
            f"{env}, {partition}",
        )
        finding.table += [[env, partition, row.name, *_cells(row)] for row in results.rows]
    shared_legend(figure, 5)

    for env in episodes:
        _judge(finding, name, env, *(played[env, partition] for partition in _PARTITIONS))
    iid, skewed = (
        100 * np.ptp([played[BENCHMARK, partition][scheme].mean("accuracy") for scheme in SCHEMES])
        for partition in _PARTITIONS
    )
    finding.summary = (
        f"On {name}, the schemes' accuracies span {iid:.2f} points with IID data, and "
        f"{skewed:.2f} with non-IID."
    )
    if PAPER in episodes and played[PAPER, "iid"][NOISE_FREE].mean("accuracy") < _LEARNED:
        finding.summary += " At the printed learning rate, nothing learns."
    return finding


def _judge(finding: Finding, name: str, env: str, iid: Results, skewed: Results) -> None:
    """The paper ranks the schemes by both training loss and test accuracy."""
    on_data = f"On {name}, non-IID data converges worse"
    if (best := iid[NOISE_FREE].mean("accuracy")) < _LEARNED:
        for claim in (*(f"On {name}, {order}" for order in _ORDERS), on_data):
            finding.judge(claim, env, [False], f"nothing learns; noise-free FL reaches {best:.1%}")
        return
    for order, names in _ORDERS.items():
        pairs = [(one[better], one[worse]) for one in (iid, skewed) for better, worse in names]
        by_loss = [exceeds(worse, better, "loss") for better, worse in pairs]
        by_accuracy = [exceeds(better, worse, "accuracy") for better, worse in pairs]
        lead = np.mean(
            [better.mean("accuracy") - worse.mean("accuracy") for better, worse in pairs]
        )
        finding.judge(
            f"On {name}, {order}",
            env,
            by_loss + by_accuracy,
            f"{sum(by_loss)} of {len(pairs)} comparisons by the last round's loss, "
            f"{sum(by_accuracy)} by accuracy; {100 * lead:+.2f} points on average",
        )
    finding.judge(
        on_data,
        env,
        [exceeds(iid[scheme], skewed[scheme], "accuracy") for scheme in SCHEMES],
        f"STAR-RIS reaches {skewed[PROPOSED].mean('accuracy'):.1%} on non-IID data and "
        f"{iid[PROPOSED].mean('accuracy'):.1%} on IID",
    )


def _size(name: str, rounds: int) -> str:
    from star_env.tasks.images import load_images

    count = len(load_images(name, None)[1])
    sample = " (a sample of the 60,000)" if name == "CIFAR10" and count < 60_000 else ""
    return f"{count:,} images{sample}, {rounds} rounds."


def _mnist_keywords(study: Study) -> dict[str, Any]:
    return {
        "task": "mnist",
        "rounds": 10 if study.quick else 200,
        "accuracy_every": 10 if study.quick else 20,
    }


def _mnist_episodes(study: Study) -> int:
    return 1 if study.quick else 10


def mnist(study: Study) -> Finding:
    keywords = _mnist_keywords(study)
    episodes = {BENCHMARK: _mnist_episodes(study), PAPER: 1}
    return _classify(study, "MNIST", episodes, keywords, _size("MNIST", keywords["rounds"]))


def cifar10(study: Study) -> Finding:
    rounds = 1 if study.quick else study.cifar_rounds
    keywords = {"task": "cifar10", "rounds": rounds, "accuracy_every": max(rounds // 8, 1)}
    return _classify(
        study,
        "CIFAR-10",
        {BENCHMARK: 1 if study.quick else 3},
        keywords | ({"batch_size": 8} if study.quick else {}),
        _size("CIFAR10", rounds),
    )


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
    method = f"Not in the paper. IID MNIST, {_episodes(episodes)}."
    table = [
        ["Scheme and symbols", *_HEADER],
        *([name, *_cells(row)] for name, row in rows.items()),
    ]
    finding = Finding("Raw gradients against symbols of unit variance", method, figure, table)
    raw, normalised = (
        100 * (rows[NOISE_FREE].mean("accuracy") - rows[f"no-ris, {kind}"].mean("accuracy"))
        for kind in kinds
    )
    finding.summary = (
        f"With no surface, MNIST ends {raw:.1f} points below noise-free FL, and only "
        f"{normalised:.1f} if the symbols have unit variance."
    )
    return finding


def _ratios_and_losses(rows: Sequence[Row]) -> tuple[list[float], list[float]]:
    return [row.mean("bound_ratio") for row in rows], [_smoothed_loss(row)[-1] for row in rows]


def _rank_correlation(rows: Sequence[Row]) -> float:
    return float(spearmanr(*_ratios_and_losses(rows)).statistic)


def noise(study: Study) -> Finding:
    episodes = 1 if study.quick else 5
    levels = _NOISES_DBM[:: 2 if study.quick else 1]
    keywords = _mnist_keywords(study) | {"max_mse": _LOOSE_MSE}
    swept = study.sweep(
        "Noise", Case(BENCHMARK, SCHEMES, episodes, keywords), {"noise_dbm": levels}
    )
    uneven = keywords | {"noise_dbm": _JUDGED_DBM, "partition": "non-iid"}
    (skewed,) = study.run(
        "Noise, non-IID", {0: Case(BENCHMARK, SCHEMES, episodes, uneven)}
    ).values()

    figure, (left, right) = new_figure(2)
    legend_of(figure, draw_sweep(left, swept, "accuracy"), 6)
    for i, name in enumerate(SCHEMES):
        points = _ratios_and_losses([results[name] for results in swept.results])
        right.loglog(*points, "os^D"[i], color=line_style(i, name)["color"], markerfacecolor="none")
    right.set(xlabel="Bound ratio", ylabel="Measured loss")

    by_level = [[results[name] for name in SCHEMES] for results in swept.results]
    overall = _rank_correlation([*chain(*by_level)])
    within = min(map(_rank_correlation, by_level))
    method = (
        f"Not in the paper. IID MNIST with `max_mse={_LOOSE_MSE}`, {_episodes(episodes)}. "
        f"Spearman's correlation is {overall:.2f} over all {len(levels) * len(SCHEMES)} points, "
        f"and {within:.2f} within the noise level where it is lowest."
    )
    table = [["Noise (dBm)", "Data", "Scheme", *_HEADER]]
    shown = [
        *zip(levels, ["iid"] * len(levels), swept.results, strict=True),
        (_JUDGED_DBM, "non-iid", skewed),
    ]
    table += [
        [str(level), data, row.name, *_cells(row)] for level, data, one in shown for row in one.rows
    ]
    finding = Finding("Does the bound predict real learning?", method, figure, table)
    judged = swept.at(noise_dbm=_JUDGED_DBM)
    _judge(finding, f"MNIST at {_JUDGED_DBM} dBm", BENCHMARK, judged, skewed)
    star, random = (judged[name].mean("accuracy") for name in (PROPOSED, "random-ris"))
    finding.summary = (
        f"With 10 dB more noise, STAR-RIS reaches {star:.1%} on MNIST and random phases "
        f"{random:.1%}. The bound ranks the measured losses with a correlation of {overall:.2f}."
    )
    return finding
