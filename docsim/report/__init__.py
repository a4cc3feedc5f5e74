"""Pages and notebook views. `views` has each result's; the other modules are their parts."""
