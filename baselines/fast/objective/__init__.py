"""The search for the surface and powers under any objective, which it only has to call."""
