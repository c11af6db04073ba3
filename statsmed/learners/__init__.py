"""Learners for cross-fitting. They need scikit-learn."""
