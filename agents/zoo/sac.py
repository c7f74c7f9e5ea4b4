"""RL Zoo settings for SAC."""

from agents.zoo import zoo_settings

hyperparams = zoo_settings("sac")
