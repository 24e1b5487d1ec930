"""Fits that were made by other libraries, refitted as penreg models."""
