"""star-net: a network with the problem's structure, for the full control."""
