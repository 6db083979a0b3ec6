"""Scores, thresholds and intervals, in plain torch."""
