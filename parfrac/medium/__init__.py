"""The medium on a box of the grid: its coefficients, its porosity, and the mass in it."""
