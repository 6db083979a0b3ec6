"""Training and calibrating under Lightning: the module, the DataModule and their callbacks."""
