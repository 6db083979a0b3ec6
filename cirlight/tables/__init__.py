"""From files and frames to tensors."""
