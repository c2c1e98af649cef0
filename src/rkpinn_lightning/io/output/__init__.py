"""Files for other programs: tables of values, NetCDF, series for ParaView, and exported models."""
