"""Criteria for lam, and the searches that minimize them."""
