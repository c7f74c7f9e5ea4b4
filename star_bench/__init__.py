"""The `star-airfl` command, and comparisons, sweeps and the suite from Python."""

from star_bench.comparison import compare
from star_bench.config import ConfigFile, load_config
from star_bench.plotting.curves import plot
from star_bench.plotting.suites import suite_table
from star_bench.results import Results, Row, load_results
from star_bench.run.training import Training
from star_bench.suites.results import Suite, load_suite
from star_bench.suites.running import suite
from star_bench.sweeps.results import Sweep, load_sweep
from star_bench.sweeps.running import sweep

__all__ = [
    "ConfigFile",
    "Results",
    "Row",
    "Suite",
    "Sweep",
    "Training",
    "compare",
    "load_config",
    "load_results",
    "load_suite",
    "load_sweep",
    "plot",
    "suite",
    "suite_table",
    "sweep",
]
