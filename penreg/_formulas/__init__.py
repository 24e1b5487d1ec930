"""From a formula to a design, in four stages that run one way.

1. `parsing`: the text, and the names of the columns, give a `Plan`.
2. `reading`: the columns that the plan names, at any rows, give a `Chunk`.
3. `learning`: passes over chunks fix levels, knots and centring, as an `Encoding`.
4. `building`: an encoding turns any one chunk into rows of the design.
"""
