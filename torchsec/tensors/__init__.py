"""What users pass, to checked tensors of the right dtype on the right device."""
