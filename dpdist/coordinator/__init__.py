"""The coordinator, which runs the rounds. It sees the sites' exact sums, but no user's params."""
