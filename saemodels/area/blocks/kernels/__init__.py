"""The one kernel of all models whose effects and errors are correlated within blocks."""
