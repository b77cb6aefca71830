"""Reading and checking the tables of a unit-level model."""
