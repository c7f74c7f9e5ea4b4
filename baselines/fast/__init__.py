"""The compiled solver: a surface search, and a price on each user's energy."""
