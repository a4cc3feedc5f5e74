"""The notebook view of each kind of result, and the page of those that have one."""
