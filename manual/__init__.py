"""The manual as a site. `make docs` executes the notebooks, and then runs `python -m manual`."""
