"""Ranks, pencils and transposes. This package alone calls MPI, and starts it on first use."""
