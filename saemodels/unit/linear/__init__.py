"""The model that is linear on some scale: its fit, its error laws and its checks."""
