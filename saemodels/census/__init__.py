"""Reading a census. Nothing here knows a model."""
