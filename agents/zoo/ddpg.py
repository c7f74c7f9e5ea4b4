"""RL Zoo settings for DDPG."""

from agents.zoo import zoo_settings

hyperparams = zoo_settings("ddpg")
