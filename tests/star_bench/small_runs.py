"""Small comparisons that several test files share."""

import star_bench
import star_env
from tests.helpers import make, play

SMALL = {"episodes": 3, "rounds": 3, "progress": False}
COMPARE = "compare --episodes 3 --seed 0 --workers 1 --set rounds=2 --out out --policies"
SWEEP = "sweep --over speed=0,1 --episodes 1 --workers 1 --set rounds=2 --out out --policies"


def returns(policy, **settings):
    return star_bench.compare({"x": policy}, **SMALL | settings)["x"].metrics["return"]


def save_episodes(path, count, first=0):
    env, episodes = make(rounds=3), []
    for seed in range(first, first + count):
        env.reset(seed=seed)
        episodes.append(env.episode_channels())
    star_env.save_channels(path, episodes)
    return [play("zero", rounds=3, seed=first + i)["reward"].sum() for i in range(count)]


def drawn(figure):
    """The points of each curve in a figure, without the marks on them."""
    return [line.get_xydata() for line in figure.axes[0].lines if line.get_linestyle() != "None"]
