def fit_amortised(*a):
    raise NotImplementedError
