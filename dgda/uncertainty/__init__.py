"""Scenario sets: sampling, reduction and their file."""
