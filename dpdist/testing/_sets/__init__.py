"""The check of a constraint set. Start at ``check.py``, which lists the rules."""
