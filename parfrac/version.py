"""The versions of the package and of the files that it writes."""

VERSION = "0.1.0"

# Snapshots, checkpoints, summaries and case files share one number.
FORMAT_VERSION = 1
