"""Functions that the stored objects name. Their names and values must never change."""


def spread(x):
    return x.max() - x.min()


def spread_of_x(frame):
    return spread(frame["x"].to_numpy())


def first_labels(series):
    return float(series.index[0]) + series.mean()


def width_and_mean(X, y):
    return X.shape[1] + y.mean()


def row_maxima(x):
    return x.max(axis=1)


def weighted_mean(x, w):
    return (w * x).sum(axis=1) / w.sum(axis=1)


def itself(x):
    return x


def square(m):
    return m * m


def simulate(rng, x):
    return rng.normal(x.mean(), x.std(), x.shape)
