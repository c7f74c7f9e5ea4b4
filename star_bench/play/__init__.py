"""Playing one episode, and measuring it."""
