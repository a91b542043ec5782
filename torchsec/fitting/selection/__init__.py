"""Candidates, their scores on held-out data, and the search among them."""
