"""The routes to a filter. A new one is a file with `fit(data, options)`, and a name in `routes.ROUTES`."""
