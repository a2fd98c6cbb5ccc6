"""Reads a log of charging sessions, which is private.

``guessing/`` looks at all rows together and proposes a `LogFormat`. `rows`, `stays` and `rules`
then read each row by that format, from that user's rows alone, and refuse nothing. `doubts` looks
at the outcome, and only warns.
"""
