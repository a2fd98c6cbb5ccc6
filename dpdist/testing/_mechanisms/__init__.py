"""The check of a noise mechanism. Start at ``check.py``, which lists the rules."""
