"""What regenerates the figures in the docs. Work on your own problem needs none of it."""
