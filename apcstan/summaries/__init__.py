"""Rates to tables: fertility, standardised rates, life tables and expected events."""
