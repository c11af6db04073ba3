"""The write-up of an analysis: what is said, in which order, and from which numbers."""
