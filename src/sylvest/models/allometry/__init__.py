"""From tree lists to plot values: equations, heights, wood density, and their errors."""
