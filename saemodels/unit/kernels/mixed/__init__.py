"""The regression with cluster effects or unequal unit variances."""
