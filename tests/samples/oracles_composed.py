import adamodel as am

x, X = am.Variable(3), am.Variable((3, 2))
COSTS = (
    am.square(am.logistic(x)),
    am.logistic(am.sum_squares(x) - x[0]),
    am.log_sum_exp(am.square(x)),
    am.log_sum_exp(am.square(X) + am.logistic(X) + X, axis=1),
    am.logistic(am.log_sum_exp(X, axis=1)),
    am.logistic(am.sum(am.log_sum_exp(X, axis=1))),
    am.square(am.logistic(am.logistic(x) - am.log_normcdf(x))),
    am.log_sum_exp(am.hstack([am.sum_squares(x), am.logistic(x[0]), x[1]])),
)

BLOCKS = [am.Problem(am.Minimize(am.sum(cost)))._canonical().split.f.losses.blocks[0] for cost in COSTS]
SAMPLES = [(block.oracle, block.width, block.count) for block in BLOCKS]
