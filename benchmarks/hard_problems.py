"""Problems written to defeat rare-event methods, each with an exact answer.

`python -m benchmarks.hard_problems FOLDER` writes them, with a references.csv, for `benchmarks.accuracy`.
"""

import sys
from pathlib import Path

import numpy as np
from scipy import integrate, special, stats

SF = stats.norm.sf


def _normals(size):
    return f'x = {{ distribution = "normal", mean = 0, std = 1, size = {size} }}'


def _over_normal(function, low=-12, high=12, points=None):
    def integrand(t):
        return stats.norm.pdf(t) * function(t)

    return integrate.quad(integrand, low, high, epsabs=0, epsrel=1e-9, limit=500, points=points)[0]


def _either(*probabilities):
    return -np.expm1(np.sum(np.log1p(-np.array(probabilities))))


def _one(entry):
    return f"x = {{ distribution = {entry} }}"


_LOG_STD = np.sqrt(np.log1p(0.2**2))
_GRID = np.linspace(-10, 10, 4001)

# Name: variables, the margin, pf.
HARD = {
    "plane_1e-15": (_normals(3), "7.94 - sum(x)/sqrt(3)", SF(7.94)),
    "plane_1000": (_normals(1000), "6 - sum(x)/sqrt(1000)", SF(6)),
    "two_sides": (_normals(5), "6.5 - abs(sum(x))/sqrt(5)", 2 * SF(6.5)),
    "largest_of_100": (_normals(100), "6.5 - max(x)", _either(*[SF(6.5)] * 100)),
    "largest_of_1000": (_normals(1000), "6 - max(x)", _either(*[SF(6)] * 1000)),
    "outside_a_circle": (_normals(2), "50 - sum(x**2)", np.exp(-25)),
    "outside_a_sphere_100": (_normals(100), "220 - sum(x**2)", stats.chi2.sf(220, 100)),
    "inside_a_sphere_50": (_normals(50), "sum(x**2) - 12", stats.chi2.cdf(12, 50)),
    "small_ball": (_normals(4), "sum((x - 2)**2) - 0.04", stats.ncx2.cdf(0.04, 4, 16)),
    "corner": (_normals(5), "2.3 - min(x)", SF(2.3) ** 5),
    "pass_or_fail": (_normals(6), "where(sum(x)/sqrt(6) > 6, -1, 1)", SF(6)),
    "staircase": (_normals(3), "5.5 - floor(sum(x)/sqrt(3))", SF(6)),
    "misleading_slope": (_normals(10), "min(0.62 - 0.1*x[0], 1000*(5.5 - x[1]))", _either(SF(6.2), SF(5.5))),
    "hidden_cliff": (_normals(20), "where(x[1] < -5.4, -1, 5.5 - x[0])", _either(SF(5.5), SF(5.4))),
    "hidden_cliff_200": (_normals(200), "where(x[1] < -5.4, -1, 5.5 - x[0])", _either(SF(5.5), SF(5.4))),
    "far_thin_band": (_normals(4), "abs(sum(x)/2 - 5) - 1e-3", SF(4.999) - SF(5.001)),
    "hair_thin_band": (_normals(2), "abs(sum(x)/sqrt(2) - 1) - 1e-7", stats.norm.pdf(1) * 2e-7),
    "band_and_plane": (
        _normals(3),
        "min(abs(x[0] - 5) - 0.01, 5.4 - x[1])",
        _either(SF(4.99) - SF(5.01), SF(5.4)),
    ),
    "ripples": (
        _normals(2),
        "6 - x[0] + 0.5*sin(8*x[1])",
        np.trapezoid(stats.norm.pdf(_GRID) * SF(6 + 0.5 * np.sin(8 * _GRID)), _GRID),
    ),
    "concave": (_normals(2), "7 - x[0] - 0.2*x[1]**2", _over_normal(lambda t: SF(7 - 0.2 * t * t))),
    "convex_30": (
        _normals(30),
        "3 - x[0] + 0.15*(sum(x**2) - x[0]**2)",
        integrate.quad(lambda c: stats.chi2.pdf(c, 29) * SF(3 + 0.15 * c), 0, 100, epsabs=0)[0],
    ),
    "hyperbolas": (_normals(2), "20 - abs(x[0]*x[1])", 4 * _over_normal(lambda t: SF(20 / t), 0.1, 14)),
    "sum_of_exponentials_200": (
        _one('"exponential", mean = 1, size = 200'),
        "300 - sum(x)",
        special.gammaincc(200, 300),
    ),
    "small_sum_of_exponentials": (
        _one('"exponential", mean = 1, size = 20'),
        "sum(x) - 3",
        special.gammainc(20, 3),
    ),
    "corner_of_a_cube": (_one('"uniform", lower = 0, upper = 1, size = 6'), "sum(x) - 0.1", 0.1**6 / 720),
    "gumbel_tail": (_one('"gumbel", location = 0, scale = 1'), "32 - x", -np.expm1(-np.exp(-32))),
    "weibull_tail": (_one('"weibull", shape = 2, scale = 1'), "x - 1e-6", 1e-12),
    "student_tails": (
        _one('"student_t", dof = 3, size = 4'),
        "2000 - max(abs(x))",
        _either(*[2 * stats.t.sf(2000, 3)] * 4),
    ),
    "twenty_orders": (
        'a = { distribution = "lognormal", mean = 1e-10, cov = 0.2 }\n'
        'b = { distribution = "lognormal", mean = 1e10, cov = 0.2 }',
        "1e-12*(6 - a*b)",
        SF((np.log(6) + _LOG_STD**2) / (_LOG_STD * np.sqrt(2))),
    ),
    "steep_margin": (_normals(3), "exp(20*(6 - sum(x)/sqrt(3))) - 1", SF(6)),
}


def write_problems(folder):
    folder.mkdir(parents=True, exist_ok=True)
    for name, (variables, margin, _) in HARD.items():
        (folder / f"{name}.toml").write_text(f'[variables]\n{variables}\n\n[limit_states]\ng = "{margin}"\n')
    (folder / "references.csv").write_text(
        "name,pf\n" + "".join(f"{name},{row[2]:.9e}\n" for name, row in HARD.items())
    )


if __name__ == "__main__":
    write_problems(Path(sys.argv[1]))
