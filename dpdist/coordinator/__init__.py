"""Runs the rounds. It sees the sites' exact sums, and never a user's params."""
