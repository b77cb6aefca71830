"""Reading and checking the table of areas."""
