"""Constraints and conserved quantities: functions that the data hold constant."""
