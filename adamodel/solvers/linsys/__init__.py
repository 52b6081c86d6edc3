"""The linear systems of the second-order finishes, and what each would cost."""
