"""The side that sees private data: users' responses to signals, and their allocations."""
