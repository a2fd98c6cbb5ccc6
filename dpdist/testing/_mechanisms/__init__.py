"""The conformance check for a noise mechanism. Start at ``check.py``, which lists the rules."""
