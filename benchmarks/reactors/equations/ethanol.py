"""The fed-batch ethanol fermentation of Chen and Hwang, Chemical Engineering Communications 97, 1990.

Cells, sugar and ethanol are in g/L, the volume in L and rates for each hour.
"""

states = {"X": 1.0, "S": 150.0, "P": 0.0, "V": 10.0}
inputs = ["feed"]
constants = {"growth": 0.408, "production": 1.0, "S_feed": 150.0}


def derivatives(x, u, p):
    growing = p.growth / (1 + x.P / 16) * x.S / (0.22 + x.S) * x.X
    producing = p.production / (1 + x.P / 71.5) * x.S / (0.44 + x.S) * x.X
    dilution = u.feed / x.V
    per_hour = {
        "X": growing - dilution * x.X,
        "S": dilution * (p.S_feed - x.S) - 10 * growing,
        "P": producing - dilution * x.P,
        "V": u.feed,
    }
    return {name: rate / 3600 for name, rate in per_hour.items()}
