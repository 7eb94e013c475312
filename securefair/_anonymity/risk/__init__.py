"""What a release reveals, by the three tests of Opinion 05/2014."""
