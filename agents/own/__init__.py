"""A user's own algorithm: a function `train(make_env, steps, seed)` that returns a policy."""
