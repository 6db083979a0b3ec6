"""How good intervals are: metrics, the report and pictures."""
