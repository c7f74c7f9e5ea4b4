"""Policies on the same seeds while keywords vary, and the figures of that."""
