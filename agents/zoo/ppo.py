"""RL Zoo settings for PPO."""

from agents.zoo import zoo_settings

hyperparams = zoo_settings("ppo")
