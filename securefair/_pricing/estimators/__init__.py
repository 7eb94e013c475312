"""The public model classes, behind scikit-learn's interface."""
