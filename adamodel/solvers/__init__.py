"""From a split form f(x) + g(x) + h(Ax) to a result. Nothing here sees an expression."""
