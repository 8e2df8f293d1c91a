MAX_KNOTS = 2000


def grow_gp(*a):
    raise NotImplementedError


def grow_univariate(*a):
    raise NotImplementedError
