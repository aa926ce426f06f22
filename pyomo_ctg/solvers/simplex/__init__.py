"""A dual simplex method for LPs with few rows and many cuts, such as one stage of SDDP."""
