"""The fitted table model: the one path from rows to intervals, with no Lightning in it."""
