"""Reads a log of charging sessions, which is private."""
