"""Word Mover's Distance: the least cost of moving one text's words onto another's."""
