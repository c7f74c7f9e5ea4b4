"""The `star-airfl` command, and comparisons from Python."""

from star_bench.comparison import compare
from star_bench.results import Results, load_results

__all__ = ["Results", "compare", "load_results"]
