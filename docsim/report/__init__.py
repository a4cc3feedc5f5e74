"""Pages, notebook views and what they share with the plots."""
