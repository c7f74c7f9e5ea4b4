"""The bridge to Stable-Baselines3: our environment for it, and its models for us."""
