"""Files, tables and arrays to clean runs. It knows no model."""
