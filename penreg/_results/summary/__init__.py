"""The tables and notes of a summary."""
