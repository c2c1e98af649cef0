"""The direct solve of a family: marches at many values of the parameters, and a polynomial through them."""
