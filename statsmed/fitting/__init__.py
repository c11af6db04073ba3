"""The record of one fit: its numbers, and what it has to say of them."""
