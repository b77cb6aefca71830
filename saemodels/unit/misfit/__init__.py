"""How far the model is from the survey in what is published, and what follows for the estimates."""
