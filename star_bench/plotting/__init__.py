"""Figures and tables from what earlier commands have stored."""
