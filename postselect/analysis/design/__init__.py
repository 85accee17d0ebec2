"""The routes to a filter, and the cross-fitting that keeps each outcome out of its own estimator."""
