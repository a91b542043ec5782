"""What every layer needs: errors and limits, progress bars, and process groups."""
