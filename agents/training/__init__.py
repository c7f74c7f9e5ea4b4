"""What the training of every algorithm shares: its settings, loop and folder."""
