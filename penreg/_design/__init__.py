"""Frames, arrays and formulas to float arrays and labels. Only here is patsy used."""
