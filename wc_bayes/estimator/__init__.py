"""The thin scikit-learn fronts."""
