"""Rows in time order: lag features, backtests and forecasts, around the table model."""
