"""Tasks that plan on the MuJoCo model of their own environment."""
