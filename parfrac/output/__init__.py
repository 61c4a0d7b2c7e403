"""The output directory: writing it safely, continuing it, and reading it."""
