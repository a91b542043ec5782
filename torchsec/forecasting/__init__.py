"""From recorded rows to predicted rows, with their errors."""
