"""Stable-Baselines3's PPO, SAC, TD3 and DDPG, with their plain networks."""
