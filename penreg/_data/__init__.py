"""Frames, arrays and columns as users pass them, to float arrays and labels."""
