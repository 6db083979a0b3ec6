"""The scripts behind each figure in the docs. Run them from a checkout; they are not installed."""
