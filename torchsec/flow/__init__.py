"""A fitted field as plain tensors: velocity, Jacobian and integrators. It knows no fitting."""
