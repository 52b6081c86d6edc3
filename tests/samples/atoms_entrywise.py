import numpy as np
from scipy import special

POSITIVE = {"domain": "positive"}
VECTOR, MATRIX = [(4,)], [(2, 3)]
DATA = np.array([0.5, 2.0, 1.0, 3.0])
SIGNS = np.array([1.0, -1.0, -1.0, 1.0])
LEVELS = np.array([0.1, 0.5, 0.9, 1.0])


def unary(name, *options):
    return [(lambda cp, x: getattr(cp, name)(x), shapes, *options) for shapes in ([()], MATRIX)]


def raised(p, *options):
    return (lambda cp, x: cp.power(x, p), VECTOR, *options)


def extremum(name):
    return [
        (lambda cp, x: getattr(cp, name)(x, 0), VECTOR),
        (lambda cp, x: getattr(cp, name)(0.3, x), MATRIX),
        (lambda cp, x: getattr(cp, name)(x, np.zeros(4)), [()]),
        (lambda cp, x, y: getattr(cp, name)(x, y), [(4,), ()]),
        (lambda cp, x, y: getattr(cp, name)(x, 2 * y, DATA - 1), [(4,), (4,)]),
    ]


def divergence(name):
    return [
        (lambda cp, x, y: getattr(cp, name)(x, y), [(2, 3), (2, 3)], POSITIVE),
        (lambda cp, x, y: getattr(cp, name)(x, y), [(4,), ()], POSITIVE),
        (lambda cp, x: getattr(cp, name)(x, DATA), VECTOR, POSITIVE),
        (lambda cp, y: getattr(cp, name)(DATA, y), VECTOR, POSITIVE),
        (lambda cp, y: getattr(cp, name)(DATA - 0.5, y), VECTOR, POSITIVE),
    ]


def hinge(cp, z):
    return cp.pos(1 - cp.multiply(SIGNS, z))


def margin_loss(name, reference):
    codings = (SIGNS, (SIGNS + 1) / 2, SIGNS > 0)
    return [(lambda cp, z, y=y: getattr(cp, name)(z, y), VECTOR, {"reference": reference}) for y in codings]


def quantile(tau):
    def reference(cp, z):
        return cp.maximum(cp.multiply(tau, z), cp.multiply(tau - 1, z))

    return lambda cp, z: cp.quantile_loss(z, tau), VECTOR, {"reference": reference}


SAMPLES = {
    **{name: unary(name) for name in ("abs", "pos", "neg", "exp", "logistic")},
    **{name: unary(name, POSITIVE) for name in ("log", "log1p", "entr", "sqrt", "inv_pos")},
    **{name: divergence(name) for name in ("rel_entr", "kl_div")},
    "maximum": [*extremum("maximum"), (lambda cp, x: cp.maximum(cp.square(x), x + 1), VECTOR)],
    "minimum": [*extremum("minimum"), (lambda cp, x: cp.minimum(cp.sqrt(x), 1), VECTOR, POSITIVE)],
    "scalene": [
        (lambda cp, x: cp.scalene(x, 2, 0.5), MATRIX),
        (lambda cp, x: cp.scalene(x, -2, -0.5), VECTOR),
        (lambda cp, x: cp.scalene(x, cp.Parameter(nonneg=True, value=0.2), 3), VECTOR),
        (
            lambda cp, x: cp.scalene(x, DATA, 0.5),
            VECTOR,
            {"reference": lambda cp, x: cp.multiply(DATA, cp.pos(x)) + 0.5 * cp.neg(x)},
        ),
    ],
    "xexp": [(lambda cp, x: cp.xexp(cp.pos(x)), VECTOR), (lambda cp, x: cp.xexp(x), VECTOR)],
    "log_normcdf": [(lambda cp, x: cp.log_normcdf(x), VECTOR, {"values": lambda x: np.log(special.ndtr(x))})],
    "loggamma": [(lambda cp, x: cp.loggamma(x), VECTOR, POSITIVE | {"values": lambda x: np.log(special.gamma(x))})],
    "square": [
        *unary("square"),
        (lambda cp, x: cp.square(cp.pos(x)), VECTOR),
        (lambda cp, x: cp.square(cp.neg(x)), VECTOR),
        (lambda cp, x: cp.square(cp.abs(x)), VECTOR),
        (lambda cp, x: cp.square(cp.maximum(0, x)), VECTOR),
        (lambda cp, x: cp.square(cp.hinge_loss(x, SIGNS)), VECTOR, {"reference": lambda cp, x: hinge(cp, x) ** 2}),
    ],
    "power": [
        *(raised(p) for p in (0, 1, 2, 4)),
        *(raised(p, POSITIVE) for p in (-2, -0.5, 0.25, 1.5, 2.5, 3)),
        raised(6, {"reference": lambda cp, x: cp.abs(x) ** 6}),
        (lambda cp, x: cp.abs(x) ** 1.5, VECTOR),
        (lambda cp, x: cp.abs(x) ** 3, VECTOR),
        (lambda cp, x: cp.pos(x) ** 3, VECTOR),
        (lambda cp, x: 2**x, VECTOR),
        (lambda cp, x: cp.power(DATA, x), VECTOR),
    ],
    "huber": [
        *unary("huber"),
        (lambda cp, x: cp.huber(x, M=0.3), VECTOR),
        (lambda cp, x: cp.huber(x, cp.Parameter(nonneg=True, value=0.5)), VECTOR),
    ],
    "logistic_loss": margin_loss("logistic_loss", lambda cp, z: cp.logistic(-cp.multiply(SIGNS, z))),
    "hinge_loss": margin_loss("hinge_loss", hinge),
    "quantile_loss": [quantile(0.8), quantile(LEVELS)],
}
