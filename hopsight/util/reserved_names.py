"""Names that hopsight keeps for itself."""

PLANT = "plant"
COLLECTOR = "collect"
LOCAL = "local"  # the launcher's machine
