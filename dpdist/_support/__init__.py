"""Small helpers that do not depend on users, privacy or optimization."""
