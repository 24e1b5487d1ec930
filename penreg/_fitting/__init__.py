"""A fit, composed of a family, a linear solver and the rows that both read."""
