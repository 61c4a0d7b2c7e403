"""The time loop, and what is decided before it starts."""
