"""The manual's recipes, against statsmodels, scikit-learn and closed forms."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose
from project.pages import ROOT, run_page


@pytest.mark.slow
def test_each_recipe_gives_what_an_independent_method_does(float32, subtests):
    import statsmodels.api as sm
    from sklearn.linear_model import Lasso

    page = SimpleNamespace(**run_page(ROOT / "docs" / "recipes.md"))
    gaussian, design = sm.families.Gaussian(sm.families.links.Log()), sm.add_constant(page.dose)
    whole = sm.GLM(page.seen, design, gaussian).fit()

    def with_slope(slope):
        return sm.GLM(page.seen, design[:, :1], gaussian, offset=slope * page.dose).fit()

    with subtests.test("a fixed parameter"):
        assert page.fixed.x["slope"] == 0.5
        assert_allclose(page.fixed.x["base"], with_slope(0.5).params[0], rtol=1e-4)
    with subtests.test("a band"):
        wanted = whole.get_prediction(sm.add_constant(np.linspace(0, 3, 50)))
        assert_allclose(page.curve, wanted.predicted_mean, rtol=1e-3)
        assert_allclose(page.band, wanted.se_mean, rtol=1e-3)
    with subtests.test("a profile interval"):
        low, high = (float(end.x["slope"]) for end in page.ends)
        assert low < whole.params[1] < high
        rises = [(with_slope(s).deviance - whole.deviance) / whole.scale for s in (low, high)]
        assert_allclose(rises, scipy.stats.chi2.ppf(0.95, 1), rtol=2e-3)
    with subtests.test("robust errors"):
        poisson = sm.GLM(page.counts, design, sm.families.Poisson())
        assert_allclose(page.robust, poisson.fit(cov_type="HC0").bse, rtol=1e-3)
    with subtests.test("many starts"):
        assert_allclose(page.best.x, 4.2, rtol=1e-6)
        assert (page.tries.fun > 10).mean() > 0.5
    with subtests.test("a lasso"):
        wanted = Lasso(0.2, fit_intercept=False, tol=1e-10).fit(page.features, page.response).coef_
        assert_allclose(page.u - page.v, wanted, rtol=1e-3)
    with subtests.test("a posterior mode"):  # a gamma distribution
        shape, rate = 2 + page.counts.sum(), 0.5 + page.counts.size
        assert_allclose(page.mode.x["rate"], np.log(shape / rate), rtol=1e-4)
        assert_allclose(page.laplace.stderr["rate"], shape**-0.5, rtol=1e-3)
