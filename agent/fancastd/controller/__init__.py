"""`fancastd controller`: CCSM's MMC, authentication centre and mapping system."""
