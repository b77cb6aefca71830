"""Messages, options and workers, which every layer uses."""
