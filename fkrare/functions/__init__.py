"""A user's functions and the types of their states, as plain Python means them."""
