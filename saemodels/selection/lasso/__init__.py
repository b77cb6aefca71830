"""The lasso as a way to find candidates, and its cross-validation by whole areas."""
