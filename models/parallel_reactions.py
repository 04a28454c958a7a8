"""The best yield of two parallel reactions in a tubular reactor.

The optimum is the one that PROPT quotes.
"""

import ocp_ext as ox

OPTIMUM = 0.5735408


def build() -> ox.Ocp:
    ocp = ox.Ocp(tf=1.0, mesh=ox.Radau(50))
    reactant = ocp.state("reactant", initial=1)
    product = ocp.state("product", initial=0)
    rate = ocp.control("rate", lower=0, upper=5, guess=lambda t: 5 * t)

    ocp.dynamics(reactant, -(rate + rate**2 / 2) * reactant)
    ocp.dynamics(product, rate * reactant)
    ocp.maximize(ocp.at_end(product))
    return ocp
