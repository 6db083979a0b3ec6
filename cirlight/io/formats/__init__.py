"""One reader for each format. A reader gives blocks of rows, and knows nothing of models."""
