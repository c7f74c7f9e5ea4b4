"""Learning the surface control from reward: a policy for PPO, and an aid for Q-learners."""
