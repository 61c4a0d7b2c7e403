"""What is added to a field: sources, wells, loads and inlets, in space and in time."""
