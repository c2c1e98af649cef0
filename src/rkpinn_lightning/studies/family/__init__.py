"""The direct solve of a family: passes at many values of the parameters, and a polynomial through them."""
