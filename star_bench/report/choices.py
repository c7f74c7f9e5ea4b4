"""What a user chooses about figures: their metrics, their axis labels, and lines to leave out."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

from star_bench.results import NOISE_FREE
from star_bench.values import listed
from star_env.plumbing import checks

AUTOMATIC = "matched", "noise-free", "untrained"


class Figures(NamedTuple):
    """`ylabels` has each metric to draw, with the user's label or None."""

    ylabels: dict[str, str | None]
    x: str | None = None
    xlabel: str | None = None
    omit: Sequence[str] = ()

    def config(self) -> dict[str, Any]:
        """The choices as `--config` reads them."""
        labels = list(self.ylabels.values())
        chosen = {"xlabel": self.xlabel, "ylabel": any(labels) and labels, "omit": self.omit}
        given = {key: value for key, value in chosen.items() if value}
        return {"metric": list(self.ylabels), "x": self.x, **given}


def checked_omit(omit: Any) -> list[str]:
    names = list(omit) if checks.is_list(omit) else listed("omit", omit or [])
    return [checks.choice("row to omit", name, AUTOMATIC) for name in names]


def is_omitted(name: str, omit: Collection[str]) -> bool:
    kinds = {
        "matched": name == "matched",
        "noise-free": name == NOISE_FREE,
        "untrained": name.endswith(", untrained"),
    }
    return any(kinds[kind] for kind in omit)


def checked_label(name: str, text: Any) -> str | None:
    """An axis label, in which matplotlib sets what stands between two $ as mathematics."""
    if not isinstance(text, str | None):
        raise ValueError(f"{name} must be text, not {text!r}.")
    if text and text.replace(r"\$", "").count("$") % 2 == 0 and "$" in text:
        from matplotlib.mathtext import MathTextParser

        try:
            MathTextParser("path").parse(text)
        except ValueError as error:
            cause = str(error).splitlines()[-1]
            raise ValueError(f"The mathematics in {name} cannot be set. {cause}") from None
    return text


def chosen_figures(
    metrics: Sequence[str], x: str | None, xlabel: Any, ylabel: Any, omit: Any
) -> Figures:
    """`ylabel` is one text, or a list with one for each metric."""
    if not metrics:
        raise ValueError("Name at least one metric, such as return.")
    given = list(ylabel) if checks.is_list(ylabel) else [ylabel]
    labels = [None] * len(metrics) if ylabel is None else given
    if len(labels) != len(metrics):
        raise ValueError(f"Give one ylabel for each metric, in the order {', '.join(metrics)}.")
    ylabels = {
        name: checked_label("ylabel", own) for name, own in zip(metrics, labels, strict=True)
    }
    return Figures(ylabels, x, checked_label("xlabel", xlabel), checked_omit(omit))
