"""Reading and checking the sections of a problem, as the user wrote them."""
