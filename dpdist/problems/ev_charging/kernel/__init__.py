"""The fast projection: `dispatch` runs the compiled `loops` on threads, or else NumPy."""
