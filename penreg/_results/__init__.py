"""Lazy, labelled views of a fit. The arithmetic lives in `_diagnostics`."""
