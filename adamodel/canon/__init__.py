"""From a model to a split form, and from its solution back: lift, linearize, merge, assign."""
