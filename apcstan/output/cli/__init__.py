"""The command line. `main` is in main.py.

So that help comes at once, whatever loads NumPy, pandas or SciPy is imported by the function that
uses it. The package's public names, such as `apcstan.fit`, load themselves in the same way.
"""
