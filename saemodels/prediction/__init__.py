"""From a predictor to a table of estimates: the pipeline and its steps. It knows no model."""
