"""A module for each format, whose ``write`` takes a `Grid` or a `Page`. Text stays text."""
