"""Our defaults beside tuned peers, on more cases than can be tuned to."""
