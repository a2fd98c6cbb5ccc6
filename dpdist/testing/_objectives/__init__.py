"""The conformance check for an objective. Start at ``check.py``, which holds the rules."""
