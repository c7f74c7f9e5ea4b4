"""The paper's experiments, redrawn, and its claims held against them."""
