"""Facts about an action: its scales, singularities, critical points and symmetries."""
