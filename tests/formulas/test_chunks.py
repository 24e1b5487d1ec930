"""What a formula learns does not depend on how the rows are split."""

import numpy as np
import pytest
from zoo import close, table

import penreg
from penreg._formulas import building, reading
from penreg._formulas.learning import learn
from penreg._formulas.parsing import parse


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ center(x) * g + bs(z, df=5) + C(w > 1, Sum)",
        "center(y) ~ s(x, by=g, k=5) + s(g, bs='re') + s(z, bs='cc', k=6)",
        "y ~ te(x, z, k=4) + s(standardize(w), x, k=9)",
    ],
)
def test_chunks_give_the_design_of_the_whole(formula):
    data = table(60).sort_values("g", ascending=False)  # the baseline comes last
    plan = parse(formula, data, [], {}, True)

    def chunk(rows):
        read = reading.read(plan, rows, [plan.response, *plan.predictors], "the data")
        return reading.complete(rows.index, read, np.ones(len(rows), bool))

    parts = [data.iloc[a:b] for a, b in [(0, 1), (1, 1), (1, 45), (45, 60)]]
    encoding = learn(plan, list(map(chunk, parts)), binary=False, points=False)
    model = penreg.gam(formula, data)
    close(building.matrix(encoding, chunk(parts[2])), model.exog[1:45])
    close(building.response(encoding, chunk(parts[3]))[0], model.endog[45:])
