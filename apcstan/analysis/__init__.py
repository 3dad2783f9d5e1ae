"""Answers from fits: the verdict, estimable functions, contrasts, sensitivity and batches."""
