"""Families around a family: for extra zeros, and for a parameter with a formula of its own."""
