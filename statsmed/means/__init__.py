"""From weights to means, and each row's influence on them."""
