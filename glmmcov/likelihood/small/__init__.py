"""Small models in plain dense matrices, where the interpreter's time for each call outweighs the arithmetic.

The search here only ever reports a regular maximum. Everything else is left to the general one.
"""
