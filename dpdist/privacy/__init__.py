"""Sensitivity, randomness, accounting, and the one gate from private to public."""
