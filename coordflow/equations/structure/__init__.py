"""The structure of an equation's coefficients: few variables, low degree, and axes of their own."""
