"""Running many jobs into a folder: workers, reuse of finished work, and training."""
