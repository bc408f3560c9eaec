"""Tests on a term's covariance D."""
