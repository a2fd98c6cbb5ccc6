"""Reads a log of charging sessions, which is private data.

``guessing/`` looks at all rows together and proposes a `LogFormat`. The modules `rows`, `stays` and
`rules` then apply that format. They read each row using only the same user's rows, and never raise
an error because of a row. `doubts` inspects the result, and only adds warnings.
"""
