"""The check of an objective. Start at ``check.py``, which holds the rules."""
