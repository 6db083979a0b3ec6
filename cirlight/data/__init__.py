"""From cells to a schema, a split and tensors."""
