"""The optimiser of Ni, Liu, Eldar, Yang and Tian (arXiv 2106.08592)."""
