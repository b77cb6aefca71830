"""The algebra of the Fay-Herriot model: arrays in, arrays out."""
