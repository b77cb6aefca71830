"""Reading SPREE's tables."""
