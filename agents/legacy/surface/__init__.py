"""surface-ppo: a network that mixes the users' phasors, which PPO trains from reward alone."""
