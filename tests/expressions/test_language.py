import contextlib
import math
import re

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from reljax import InputError
from reljax.expressions.evaluate import as_number, evaluate
from reljax.expressions.parser import parse

pytestmark = pytest.mark.usefixtures("x64")


def value_of(text):
    values = {"x": 3.0, "X": 5.0, "lambda": 2.0, "σ": 7.0, "v": [1.0, 2.0, 4.0], "w": [1.0, 2.0]}
    return float(as_number(evaluate(parse(text), {name: jnp.asarray(v) for name, v in values.items()})))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2", -9),
        ("2*x^2 + 1", 19),
        ("2^x**2", 512),
        ("2**-x*4", 0.5),
        ("x - X - 1", -3),
        ("60/x/X", 4),
        ("lambda*σ", 14),
        ("SQRT(x + 1) + Pi", 2 + math.pi),
        ("min(X, 4, x, 9) + max(v)", 7),
        ("where(1 < x <= 3 AND NOT X == 4, 1, 2)", 1),
        ("where(x > 4 or X > 4 and x > 9, 1, 2)", 2),
        ("10*(x > 2)", 10),
        ("sum(v**2) + v[0] - v[-1]", 18),
        ("x\n  × 2 − .5e1", 1),
        ("(-x)**3", -27),
        ("log10(1000) + normal_cdf(0)", 3.5),
        ("where(x < 0 and sqrt(-x) > 1, 1, 2)", 2),
        ("where(x > 0, 1, sqrt(-x))", 1),
        ("+".join(["x"] * 1000), 3000),
    ],
    ids=lambda value: str(value)[:30],
)
def test_values(text, expected):
    assert value_of(text) == pytest.approx(expected, rel=1e-14)


@pytest.mark.parametrize("text", ["where(sqrt(-x) > 1, 1, 2)", "min(1, sqrt(-x))", "1*(not log(-x) > 0)"])
def test_nan_is_not_hidden(text):
    assert math.isnan(value_of(text))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,5*x", "decimal comma"),
        ("sqrt(1,5)", "decimal comma"),
        ("x.real", "no attributes"),
        ("__import__('os')", "unexpected"),
        ("9**9**9**9", "not a finite number"),
        ("1e999", "too large"),
        ("2 x", r"Write \*"),
        ("x(2)", "not a function"),
        ("sqr(x)", "Did you mean 'sqrt'"),
        ("1 if x else 2", "where"),
        ("(x + 1", r"expected '\)'"),
        ("", "expected a number"),
        ("v[3]", "outside"),
        ("v + w", "different lengths"),
        ("x and X", "comparisons"),
        ("(" * 5000 + "x" + ")" * 5000, "limit of 100"),
        ("-" * 5000 + "x", "limit of 100"),
        ("x" + "**x" * 5000, "limit of 100"),
        ("v" + "[0]" * 5000, "limit of 100"),
        ("x+" * 60_000 + "x", "100,000 tokens"),
    ],
    ids=lambda value: value[:20],
)
def test_errors_name_their_cause(text, message):
    with pytest.raises(InputError, match=message):
        value_of(text)


ARITHMETIC = st.recursive(
    st.sampled_from(["x", "X", "2.0", "0.5"]),
    lambda inner: (
        st.builds("{} {} {}".format, inner, st.sampled_from(["+", "-", "*", "/", "**"]), inner)
        | st.builds("({})".format, inner)
        | st.builds("-{}".format, inner)
    ),
    max_leaves=6,
)


@settings(max_examples=200)
@given(ARITHMETIC)
def test_precedence_is_pythons(text):
    try:
        expected = eval(text, {"x": 3.0, "X": 5.0})
    except ArithmeticError:
        return
    if isinstance(expected, float) and np.isfinite(expected):
        assert value_of(text) == pytest.approx(expected, rel=1e-9, abs=1e-12)


PIECES = re.findall(r"\S+", "x v w 1 0 2.5 ( ) [ ] , + - * / ^ < == and not min where sum .")


@settings(max_examples=300)
@given(st.lists(st.sampled_from(PIECES)).map(" ".join))
def test_any_text_gives_a_value_or_a_clear_error(text):
    with contextlib.suppress(InputError):
        values = {"x": jnp.ones(()), "v": jnp.ones(3), "w": jnp.ones(2)}
        if set(parse(text).names) <= set(values):
            assert np.ndim(as_number(evaluate(parse(text), values))) <= 1
