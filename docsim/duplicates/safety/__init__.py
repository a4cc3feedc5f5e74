"""The safety net: signs that removed rows are no duplicates, each with an example and a remedy."""
