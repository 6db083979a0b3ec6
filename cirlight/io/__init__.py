"""From a file or a frame to named columns of cells. Nothing here knows of models."""
