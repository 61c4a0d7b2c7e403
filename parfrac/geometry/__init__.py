"""Where the nodes lie, and how a line is closed at its ends."""
