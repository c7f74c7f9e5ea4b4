"""star-net, surface-ppo and drift-es. They still play and train, and gain no features."""
