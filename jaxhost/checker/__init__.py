"""Compute a sample of a result's cells again, by methods that share nothing with the engine.

`maps` evaluates the equations as they were given, `dynamics` follows them by plain loops, and
`measures` has a module for each comparison. Begin with `checking.py`.
"""
