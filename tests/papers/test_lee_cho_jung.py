"""Lee, Cho and Jung's spline of the German hyperinflation series."""

import pandas as pd
import pytest
from zoo import ROOT

import penreg

FILE = ROOT.parent / "shared/data/reference/hyperinflation.csv"


@pytest.mark.skipif(not FILE.exists(), reason="these data may not be redistributed")
def test_published_figures():
    data = pd.read_csv(FILE).sort_values("pi").set_axis(range(1, 32))
    res = penreg.smoothing_spline("logM ~ log(pi)", data).fit()
    assert (round(res.lam, 5), round(res.edf, 2)) == (0.00719, 10.31)
    found = res.get_influence()
    assert set(found.cooks_distance[0].nlargest(5).index) == {19, 24, 28, 29, 31}
    assert list(data.index[found.flags("lee-cho-jung").fvaratio]) == [1, 18, 19, 30, 31]
