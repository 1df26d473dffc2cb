"""Eqs. 7 to 11 of An, Won and Choi 2008, with their true moments by quadrature."""

import reljax as rj


def _case(text, *variables):
    return rj.Problem(
        {f"x{i}": variable for i, variable in enumerate(variables, start=1)}, responses={"y": text}
    )


_UNIT, _THREE = rj.Normal(mean=1, std=0.05), rj.Normal(mean=0.918, std=0.21)
_WIRE, _COIL, _MODULUS = (rj.Normal(mean=mean, cov=0.05) for mean in (14, 168, 793000))

EQUATIONS = {
    7: _case("1/(1 + x1**4 + 2*x2**2 + 5*x2**4)", _UNIT, _UNIT),
    8: _case("exp(-1/(1 + 100*x1**2 + 2*x2**2 + x1**2*x2**2))", _UNIT, _UNIT),
    9: _case("3*x1**2 - x1*x2 + x1*x3 + x3**3", _THREE, _THREE, _THREE),
    10: _case("8*5000*x2/(pi*x1**3) + 4*5000/(pi*x1**2)", _WIRE, _COIL),
    11: _case("x1**4*x3/(8*x2**3*40)", _WIRE, _COIL, _MODULUS),
}
TRUE_MOMENTS = {
    7: (0.1119642, 0.01517582, 0.426174, 3.314624),
    8: (0.9903643, 9.428538e-4, -0.442283, 3.380162),
    9: (3.555544, 1.417288, 0.643315, 3.581078),
    10: (824.1792, 130.7765, 0.623278, 3.750851),
    11: (20.69049, 5.351169, 0.753251, 4.039900),
}


def moments(scatter):
    return scatter.mean, scatter.std, scatter.skewness, scatter.kurtosis


def ks_percent(fitted, sampled):
    """The largest gap between the Pearson CDF of one result and the sampled CDF of another, at 41 values."""
    pearson = rj.Pearson(*moments(fitted))
    return 100 * max(abs(pearson.cdf(value) - below) for value, below, _, _ in sampled.cdf)
