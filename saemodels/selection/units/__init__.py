"""What only unit-level models need."""
