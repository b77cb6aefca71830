"""The arithmetic of the count models, on arrays with a leading replicate axis."""
