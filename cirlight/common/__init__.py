"""What every layer may use: batches, tensors, statistics, safe writes, limits, shell commands."""
