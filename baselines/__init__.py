"""Policies that compute: the paper's optimiser, its benchmarks, and a fast solver."""

from baselines.catalogue import make_policy
from baselines.planner import Planner, load_plan
from baselines.policy import Policy

__all__ = ["Planner", "Policy", "load_plan", "make_policy"]
