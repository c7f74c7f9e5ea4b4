"""The suite: one score across tasks that differ in kind."""
