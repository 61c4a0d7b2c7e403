"""Exponentials, powers and sums of products, for problems whose axes commute."""
