"""The algebra of SPREE: arrays in, arrays out."""
