"""From an axis to its line matrix, and the matrices that are derived from it."""
