"""HTML pages and notebook views of results.

`pages` finds a result's module in `views`, which builds it from `parts`, `cards` and `decisions`.
`markup` does all the escaping. The map is drawn in the browser, from what `packing` gives it.
"""
