"""The two-part model, for a response with zeros."""
