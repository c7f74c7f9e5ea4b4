"""The physics of a round, from the surface to the reward. docs/architecture.md maps the paper."""
