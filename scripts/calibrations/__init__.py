"""The checks of calibrate.py. Each simulates its tables with none of apcstan's code."""
