"""The `parfrac` command: arguments, progress and printing."""
