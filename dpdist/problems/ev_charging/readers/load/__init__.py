"""Reads a base load, which is public."""
