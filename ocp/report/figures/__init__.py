"""The drawing of figures. Views import these modules only when a figure is asked for."""
