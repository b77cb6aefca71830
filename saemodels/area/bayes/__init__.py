"""The hierarchical Bayes Fay-Herriot model."""
