"""The bound ratio against the number of elements, as a figure for one IEEE column."""

import sys

import star_bench

QUICK = "--quick" in sys.argv

swept = star_bench.sweep(
    {
        "STAR-RIS": "fast",
        "Conventional RIS": "conventional-ris:solver=fast",
        "Random phases": "random-ris:solver=fast",
    },
    over={"elements": [10, 20] if QUICK else [10, 20, 30, 40, 50]},
    metric="bound_ratio",
    episodes=2 if QUICK else 20,
    rounds=10 if QUICK else 200,
    out="runs/elements",
)

# The folder now has bound_ratio.pdf, .svg and .tex. Any other metric needs no new episodes.
swept.save_figure("runs/elements/outage.pdf", "outage")
for point, results in zip(swept.points, swept.results, strict=True):
    print(point, f"STAR-RIS: {results['STAR-RIS'].mean('bound_ratio'):.3f}")
