"""Kriging mean and variance beside scikit-learn and SMT: 128 points in six inputs, with the Gaussian kernel."""

import resource
import warnings

import numpy as np

import reljax as rj
from benchmarks.engine_costs import best_seconds
from benchmarks.machine import describe, print_table
from reljax.surrogates.designs import space_filling

POINTS = 1 << 16


def response(x):
    return np.sin(3 * x[:, 0]) * x[:, 1] + np.exp(x[:, 2] - x[:, 3]) + x[:, 4] ** 2 * np.cos(2 * x[:, 5])


def in_batches(predict, size):
    return lambda x: np.hstack(
        [np.reshape(predict(x[i : i + size]), (2, -1)) for i in range(0, len(x), size)]
    )


def predictors(x, y):
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels
    from smt.surrogate_models import KRG

    kernel = kernels.ConstantKernel() * kernels.RBF(np.ones(6))
    theirs = GaussianProcessRegressor(kernel, normalize_y=True, n_restarts_optimizer=3, random_state=0).fit(
        x, y
    )
    smt = KRG(theta0=[0.1] * 6, print_global=False)
    smt.set_training_values(x, y)
    smt.train()
    ours, sizes = rj.Kriging.fit(x, y, kernel="gaussian"), (512, 2048, 16384)
    return {
        "reljax": [lambda new: ours.predict(new, variance=True)],
        "scikit-learn": [
            in_batches(lambda new: theirs.predict(new, return_std=True), size) for size in sizes
        ],
        "SMT": [
            in_batches(lambda new: (smt.predict_values(new), smt.predict_variances(new)), size)
            for size in sizes
        ],
    }


def main():
    warnings.simplefilter("ignore")
    print(describe("scikit-learn", "smt"), end="\n\n")
    rng = np.random.default_rng(0)
    x, new = space_filling(128, 6, rng), rng.uniform(size=(POINTS, 6))
    model, many = rj.Kriging.fit(x, response(x), kernel="gaussian"), rng.uniform(size=(4 * 10**6, 6))
    model.predict(many[: 10**5], variance=True)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    answer = model.predict(many, variance=True)
    growth = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024
    print(
        f"From 1e5 to 4e6 points, peak memory grows {growth:.0f} MB; the answer is {2 * answer[0].nbytes / 2**20:.0f} MB.\n"
    )
    rows, fastest = [], {}
    for name, variants in predictors(x, response(x)).items():
        fastest[name] = min(best_seconds(lambda p=predict: p(new), 3) for predict in variants)
        error = np.sqrt(np.mean((variants[0](new)[0] - response(new)) ** 2)) / response(new).std()
        rows.append(
            (
                name,
                f"{fastest[name] / POINTS * 1e6:.2f}",
                f"{fastest[name] / fastest['reljax']:.1f}×",
                f"{error:.4f}",
            )
        )
    print_table(["Tool", "µs a point", "reljax is faster by", "Held-out error over std"], rows)


if __name__ == "__main__":
    main()
