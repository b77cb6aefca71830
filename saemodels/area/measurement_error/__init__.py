"""Covariates that are themselves estimates."""
