"""What counts as zero or negative, and the decompositions that the methods share."""
