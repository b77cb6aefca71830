"""The unit-level logit model."""
