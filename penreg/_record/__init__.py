"""A fit joined to its model and its labels: what every view of it shares."""
