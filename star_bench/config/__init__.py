"""Scenario files, which serve every command and the user's own scripts."""

from star_bench.config.loading import ConfigFile, load_config, read_config

__all__ = ["ConfigFile", "load_config", "read_config"]
