"""The matrices of grid lines: how they are assembled, solved and multiplied."""
