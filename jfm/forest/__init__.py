"""The forest model as data: its specification, its fitted draws and its stand tables."""
