"""The binomial logit model with area and cluster effects, on arrays."""
