"""Distributions of the response, one class each, and their links."""
