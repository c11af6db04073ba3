"""Tables and plots, drawn from frames and text."""
