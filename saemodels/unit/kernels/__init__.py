"""The algebra of unit-level models: arrays in, arrays out."""
