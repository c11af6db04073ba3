"""The optimisers behind the weights: the dual of one balancing step, and GMM."""
