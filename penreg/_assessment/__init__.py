"""Judgements of a fit: its checks, the tests of its terms, and what overturns it."""
