"""surface-q: Q-learning whose argmax is an ascent on a learned critic of the users' gains."""
