"""From a case file to a problem and its settings."""
