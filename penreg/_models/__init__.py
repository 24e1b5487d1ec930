"""The thin classes that users call. Each supplies a basis, a penalty and an engine."""
