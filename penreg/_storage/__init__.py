"""The saved form of models and fits. docs/saving.rst describes the format."""
