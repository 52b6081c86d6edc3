"""What a convex function offers on plain arrays, and the calculus that combines such functions."""
