"""From raw features to edges, in plain torch."""
