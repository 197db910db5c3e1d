"""Cache entries, their file format, and the folder that holds them."""
