"""From the user's tables to checked arrays: labels, columns, formulas and neighbours."""
