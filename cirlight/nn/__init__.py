"""From raw features to edges, in plain torch.

`protocol` says what a network and a recipe are. The default network is in `ensemble`, which lists
its parts, and its three-layer dropout MLPs are in `mlp`. The paper's network is in `paper`.
"""
