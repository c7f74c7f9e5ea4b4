"""`star-airfl bench`: speed, memory and the search's quality, side by side in one run."""
