"""From cells to a schema, a split and tensors.

A fit starts at `loading.read_split_table`, and a trained model reads through `reader.Reader`.
"""
