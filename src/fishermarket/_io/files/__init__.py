"""Tables and named arrays, read into problems."""
