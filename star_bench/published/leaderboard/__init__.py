"""The leaderboard: what is on it, how it is measured, and its page."""
