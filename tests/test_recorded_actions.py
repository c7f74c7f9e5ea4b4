"""Each solver and shipped agent acts as it did when its actions were recorded.

After a change that is meant to move a solver, raise its version, and record it again with
`python -m tests.test_recorded_actions NAME...`. A name is a policy's, or one case's, such as
"online on mobile".
"""

import json
import sys

import numpy as np
import pytest

import agents
import baselines
from baselines.catalogue import POLICIES
from star_env import StarAirFLEnv, scenario_of
from tests.helpers import ROOT, SEED

RECORDS = ROOT / "tests/recorded_actions.json"
SCENARIOS = {
    "paper": ("StarAirFL-v0", {}),
    "adaptive": ("StarAirFL-Surface-v0", {}),
    "blocked": ("StarAirFL-Blocked-v0", {}),
    "mimo": ("StarAirFL-MIMO-v0", {"elements": 8}),
    "mobile": ("StarAirFL-Mobile-v0", {}),
    "discrete": ("StarAirFL-Discrete-v0", {}),
    "split": ("StarAirFL-Split-v0", {}),
    "coupled": ("StarAirFL-v0", {"protocol": "split-coupled"}),
    "overloaded": ("StarAirFL-v0", {"noma_users": 6, "min_rate": 3, "elements": 6}),
    "rate-weight": ("StarAirFL-v0", {"rate_weight": 0.01}),
    "efficiency": ("StarAirFL-v0", {"objective": "energy-efficiency", "circuit_power_dbm": 10}),
    "least-rate": ("StarAirFL-MIMO-v0", {"objective": "least-rate", "elements": 6}),
    "dynamic": ("StarAirFL-Dynamic-v0", {}),
}
STATIC = [name for name in SCENARIOS if name != "dynamic"]
CASES = [
    *((policy, {}, scenario) for policy in ("fast", "online") for scenario in STATIC),
    ("online", {"margin_db": 1}, "mobile"),
    ("fast", {"rates": "most"}, "paper"),
    *((name, {"solver": "fast"}, "paper") for name in ("equal-power", "conventional-ris")),
    *((name, {"solver": "fast"}, "efficiency") for name in ("equal-power", "random-ris")),
    *((name, {}, "dynamic") for name in ("lyapunov", "myopic", "drift-es", "surface-q")),
    ("lyapunov", {"surface": "power"}, "dynamic"),
    *((name, {}, "adaptive") for name in ("matched", "surface-ppo", "surface-q")),
    *((name, {}, "paper") for name in ("star-net", "star-net+search", "surface-q")),
]
NAMED = {" ".join([name, *options, "on", on]): (name, options, on) for name, options, on in CASES}


def summary(name, options, on):
    """Each round's reward, and a weighted sum of its action."""
    policy = (baselines.make_policy if name in POLICIES else agents.load)(name, **options)
    env_id, keywords = SCENARIOS[on]
    scenario = policy.adapt(scenario_of(env_id, **keywords, rounds=5, task="none"))
    env = StarAirFLEnv(**scenario.keywords())
    observation, _ = env.reset(seed=SEED)
    policy.reset(env)
    rounds = []
    for _ in range(scenario.rounds):
        action = policy(observation)
        observation, reward, *_ = env.step(action)
        rounds.append([reward, action @ np.cos(np.arange(len(action)))])
    return rounds


@pytest.mark.parametrize("case", NAMED)
def test_a_policy_acts_as_recorded(case):
    recorded = json.loads(RECORDS.read_text())[case]
    np.testing.assert_allclose(summary(*NAMED[case]), recorded, rtol=1e-3, atol=1e-5)


if __name__ == "__main__":
    records = json.loads(RECORDS.read_text()) if RECORDS.exists() else {}
    for case, (name, options, on) in NAMED.items():
        if {name, case} & set(sys.argv[1:]) or case not in records:
            records[case] = summary(name, options, on)
    lines = [f"{json.dumps(case)}: {json.dumps(records[case])}" for case in NAMED]
    RECORDS.write_text("{\n" + ",\n".join(lines) + "\n}\n")
