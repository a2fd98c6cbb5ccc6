"""Small helpers that know nothing of users, privacy or optimization."""
