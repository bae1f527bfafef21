"""From a request to a finished run folder: launching ranks, and leading them."""
