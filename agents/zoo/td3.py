"""RL Zoo settings for TD3."""

from agents.zoo import zoo_settings

hyperparams = zoo_settings("td3")
