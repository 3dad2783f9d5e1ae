"""Rates to tables: fertility, standardised rates, life tables, events, and their trends."""
