"""The searches for one round's surface."""
