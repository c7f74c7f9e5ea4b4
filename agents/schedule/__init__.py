"""schedule: the rule that reads only the clock. It shows what an agent gains by observing more."""
