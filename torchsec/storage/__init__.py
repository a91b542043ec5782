"""Model files, state dicts, and the names that released files still use."""
