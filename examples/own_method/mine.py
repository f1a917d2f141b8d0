import numpy as np

import hopsight


class Mine(hopsight.Method):
    def start(self):
        self.x = self.x0
        self.covariance = self.P0

    def step(self, y, u, inbox):
        priors = [{"x": self.x, "P": self.covariance}, *inbox.values()]
        information = np.mean([np.linalg.inv(prior["P"]) for prior in priors], axis=0)
        vector = np.mean([np.linalg.solve(prior["P"], prior["x"]) for prior in priors], axis=0)
        seen = ~np.isnan(y)
        weight = np.linalg.solve(self.R[seen][:, seen], self.C[seen]).T
        P = np.linalg.inv(information + weight @ self.C[seen])
        self.x = self.A @ P @ (vector + weight @ y[seen]) + self.B @ u
        self.covariance = self.A @ P @ self.A.T + self.Q
        return self.x, {"x": self.x, "P": self.covariance}
