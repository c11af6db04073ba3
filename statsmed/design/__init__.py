"""From frames, formulas and arrays to one frozen `Design`. Only this layer knows patsy."""
