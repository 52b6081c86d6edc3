import adamodel as am

FORMULAS = (
    "sqrt(1 + t**2)",
    "log(1 + exp(t))",
    "abs(t)**1.5",
    "max(abs(t) - 0.3, 0, 2*t - 3)",
    "t**2/2 if abs(t) <= 1 else abs(t) - 1/2",
    "log(t)",
    "t*log(t) + abs(t - 1)",
)

SAMPLES = [(am.elementwise(formula).oracle(()), 1) for formula in FORMULAS]
