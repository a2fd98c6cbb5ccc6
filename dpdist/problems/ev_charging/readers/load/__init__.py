"""Reads a base load or prices. Both are public data."""
