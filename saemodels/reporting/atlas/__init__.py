"""The atlas: one interactive page for the public. Its markup and code are in ``assets``."""
