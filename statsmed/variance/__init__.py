"""From influence to covariances and degrees of freedom."""
