"""What every layer may use: safe writes, limits on input, tensors in a state, shell commands."""
