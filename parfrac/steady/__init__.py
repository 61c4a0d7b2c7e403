"""`end = "steady"`: the state of a linear problem in which nothing changes."""
