"""`minimize`: the search, its verdict, and the derivatives of its solution."""
