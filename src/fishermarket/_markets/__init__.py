"""Markets: their description, their solve from chunk to checked answer, and their verification."""
