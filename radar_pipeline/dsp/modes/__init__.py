"""The order of work in a window, for each of the estimator's modes."""
