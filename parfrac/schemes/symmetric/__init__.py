"""The scheme for coefficients that vary from line to line, or in time."""
