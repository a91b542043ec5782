"""A field and rows to states, innovations and a likelihood. It serves fits and forecasts."""
