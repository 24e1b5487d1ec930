"""The interactive page, laid out with Bokeh and moved by the scripts beside it."""
