"""What the rest stands on: kernels, random streams, checks, files and array names."""
