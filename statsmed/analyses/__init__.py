"""What is worked out from a fit's record. The results classes label it."""
