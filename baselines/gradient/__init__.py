"""The solver for any `star_env.System`. Importing its modules loads torch."""
