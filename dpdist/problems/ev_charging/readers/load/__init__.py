"""Reads a base load or prices, which are public."""
