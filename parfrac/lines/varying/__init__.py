"""Lines whose coefficients differ from one to the next."""
