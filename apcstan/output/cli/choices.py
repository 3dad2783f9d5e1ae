"""The values that flags take, in the order that the help lists them.

The modules that act on them are slow to import. A test holds each list to that module's own.
"""

ABSENT_READINGS = ("zero", "missing")
ENGINES = ("auto", "stanli", "cmdstan")
FAMILIES = ("poisson", "negbin", "binomial", "normal")
FORECAST_METHODS = ("damped", "model", "lee-carter")
SECOND_ROLES = ("exposure", "rate")
STANDARDS = ("who", "segi", "europe2013", "us2000", "gbd2021", "gbd")
STARTS = ("auto", "observed", "fitted")
WEIGHT_KINDS = ("survey", "frequency")
