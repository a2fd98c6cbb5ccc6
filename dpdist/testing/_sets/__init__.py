"""The conformance check for a constraint set. Start at ``check.py``, which lists the rules."""
