"""Learning each instrument's steady traits from its archived scans."""
