"""A pyhf model as arrays: rates, derivatives and fits, batched over data sets. Internal.

The batch is the last axis of every array, so NumPy's inner loops stay long for small models.
"""

__all__: list[str] = []
