"""The compiled solvers `fast`, `online`, `lyapunov` and `myopic`. See docs/architecture.md."""
