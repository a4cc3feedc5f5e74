"""The methods of duplicate search. Each lies in a module that only its own runs import."""
