"""Each statistic once, as a short function of the solver protocol.

Arrays here are whitened and hold the rows that have weight. docs/methods.rst gives
the formulas.
"""
