from fkrare import testing


def test_model():
    testing.check_model("price-spike", (1 - 0.5**3) / (10**3 - 0.5**3))


def test_resampler():
    testing.check_resampler("shuffled")


def test_backend():
    testing.check_backend("milstein:dt=0.0001", bias=0.02)


def test_algorithm():
    testing.check_algorithm("weighted-ensemble")
