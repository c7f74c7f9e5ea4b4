"""Score a policy on the suite. Then add it: `star-airfl leaderboard --add runs/entry`."""

import sys

import star_bench

QUICK = "--quick" in sys.argv  # The leaderboard takes only the whole suite.

entry = star_bench.suite(
    # A task can have a list, with one agent for each training seed. "*" is every other task.
    {"surface": "surface-ppo", "imperfect": "online:margin_db=0.5", "*": "lyapunov"},
    name="my entry",
    tasks=["surface", "imperfect"] if QUICK else None,
    episodes=1 if QUICK else None,
    out="runs/entry",
)
for record in entry.records():
    print(f"{record['task']:<12}", f"{record['score']:.1f}" if record["played"] else "not played")
low, high = entry.interval()
print(f"Interquartile mean {entry.iqm():.1f} [{low:.1f}, {high:.1f}]")
