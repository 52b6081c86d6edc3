"""The mathematics of a model: gradients, the dual, optimality conditions and sensitivity. It is loaded on first use."""
