"""The compiled kernel that makes `EVCharging` fast. It needs numba, from the ``fast`` extra.

A projection is ``clip(signal - level, 0, max_rate)``, at the level that delivers the vehicle's
energy. The kernel guesses that level from the vehicle's own row and, when it sums reports, from
the ranks of the vehicle's slots in the signal. It refines the guess by Newton's method within a
bracket, which usually takes three or four passes over the row. It works on eight slots at a time,
and skips each group of eight in which the vehicle is away.

A row is accepted only when its energy is correct up to rounding. That also bounds its distance
from the true projection. Any other row goes to the NumPy path, which sorts and needs no iteration.

`loops` holds the compiled code, and `simd` its vector type. `dispatch` runs the loops on threads,
or falls back to NumPy.
"""
