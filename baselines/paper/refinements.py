"""Where the default optimiser goes beyond the paper's algorithms. docs/departures.md has more."""

from typing import NamedTuple


class Refinements(NamedTuple):
    start: bool = True  # An SDR for the highest level, in place of a plain surface.
    radius: bool = True  # Algorithm 1 refuses a worse step, and only then shrinks its region.
    region: bool = True  # Algorithm 2 has a trust region on the gains, in place of Lemma 1's bound.
    rounding: bool = True  # A short penalty loop, draws from each solution, and fixed modes last.
    keeping: bool = True  # A surface or powers change only for something truly better.


PRINTED = Refinements(False, False, False, False, False)
