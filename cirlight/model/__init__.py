"""The fitted model, its checkpoint and its export, in plain torch."""
