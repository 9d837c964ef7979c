"""Costa (2001): the unclipped Petrobras series, in figures that do not depend on its units.

The window and Parkinson's model are left out. The window's length is not at hand, and Parkinson's
model was scored on other returns.
"""

MODELS = (
    "ewma(ls)",
    "ewma_abs(ls)",
    "garch",
    "egarch",
    "hentschel",
    "gray",
    "gray_simple",
    "taylor",
)

# Tables 15 to 18 and 24.
ESTIMATES = {
    "ewma(ls)": {"decay": 0.824},
    "ewma_abs(ls)": {"decay": 0.910},
    "garch": {"alpha[1]": 0.078, "beta[1]": 0.912},
    "egarch": {"alpha[1]": 0.165, "gamma[1]": -0.048, "beta[1]": 0.978},
    "taylor": {"k": 0.353, "phi": 0.963},
}
# Out of sample, for each of the models: tables 31, 32, 34, 52, 38, 55, 39 and 56.
RESULTS = {
    "relative_rmse": (0.877, 0.900, 0.889, 0.874, 0.883, 0.856, 0.856, 0.891),
    "relative_mse_abs": (0.487, 0.446, 0.491, 0.435, 0.433, 0.445, 0.445, 0.420),
    "empirical_95%": (29, 29, 30, 28, 29, 32, 33, 38),
    "empirical_99%": (8, 9, 11, 11, 12, 10, 10, 12),
    "evt_95%": (24, 29, 29, 28, 29, 32, 33, 38),
    "evt_99%": (9, 10, 11, 11, 13, 10, 10, 12),
    "early_95%": (4, 6, 6, 7, 8, 8, 8, 8),
    "early_99%": (2, 2, 2, 3, 4, 3, 3, 3),
}
