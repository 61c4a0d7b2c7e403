"""Time steps: a file for each family of schemes, and what they share."""
