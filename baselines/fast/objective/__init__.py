"""The one search for any objective, which it only calls."""
