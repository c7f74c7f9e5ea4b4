"""The powers under a fixed surface, and the prices on energy that couple the rounds."""
