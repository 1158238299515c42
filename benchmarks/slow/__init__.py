"""A slow, plain solver of the full model in NumPy and SciPy, against which the package is tested.

It shares only linear theory and tables of constants with the package. It has the default laws
alone, and leaves out the velocity part of the power. `python -m benchmarks.slow` writes the tables
of tests/reference/full.
"""
