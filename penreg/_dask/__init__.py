"""All that knows of Dask: partitions, their sums, and fits to them."""
