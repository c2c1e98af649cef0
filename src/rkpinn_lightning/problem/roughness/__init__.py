"""Where a problem is not smooth: jumps and narrow peaks in its data, singular corners, and shocks."""
