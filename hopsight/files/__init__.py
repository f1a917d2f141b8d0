"""Text, matrices and tables, read as people really save them."""
