"""The learning tasks: the model that really trains in each step."""
