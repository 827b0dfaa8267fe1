"""From raw readings to verdicts: detection, repair and the utilities' rules. Knows no database."""
