"""Times the ``particles`` package's bootstrap filter. It pins an old NumPy, so it runs in its own environment.

Arguments: a file of returns, the number of particles, then mu, phi, sigma and nu. Prints seconds and log likelihood.
"""

import sys
import time

import numpy as np
import particles
from particles import distributions, state_space_models

if __name__ == "__main__":
    y, count = np.loadtxt(sys.argv[1]), int(sys.argv[2])
    mu, phi, sigma, nu = map(float, sys.argv[3:])

    class StudentVolatility(state_space_models.StochVol):
        def PY(self, t: int, previous: np.ndarray, x: np.ndarray) -> distributions.ProbDist:
            if nu == np.inf:
                return super().PY(t, previous, x)
            return distributions.Student(df=nu, scale=np.exp(x / 2) * np.sqrt(1 - 2 / nu))

    times = []
    np.random.seed(1)
    for _ in range(4):
        model = state_space_models.Bootstrap(ssm=StudentVolatility(mu=mu, rho=phi, sigma=sigma), data=y)
        run = particles.SMC(fk=model, N=count, resampling="systematic", collect="off")
        began = time.perf_counter()
        run.run()
        times.append(time.perf_counter() - began)
    print(min(times), run.logLt)
