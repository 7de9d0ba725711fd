"""From the regions of a problem to exact decisions on whether a bridge enters them."""
